import re
import runpy
import tomllib

import numba
import pytest

import gcgpu
from gcgpu.backends import numba_internals
from tests.support import ROOT, run_python


def import_with_version(monkeypatch, version):
    monkeypatch.setattr(numba, "__version__", version)
    runpy.run_path(numba_internals.__file__, run_name="gcgpu.backends.copy_of_numba_internals")


def test_the_package_requires_the_releases_that_the_check_admits():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert numba_internals.REQUIREMENT in project["dependencies"]


@pytest.mark.parametrize("version", ["0.60.0", f"{numba_internals.FIRST_UNSUPPORTED}.0rc1", "1.0.0", "0+unknown"])
def test_another_release_is_refused_with_the_remedy(monkeypatch, version):
    with pytest.raises(gcgpu.BackendError, match=rf"Numba {re.escape(version)}\. .*pip install 'numba>="):
        import_with_version(monkeypatch, version)


def test_the_oldest_release_is_admitted(monkeypatch):
    import_with_version(monkeypatch, f"{numba_internals.FIRST_SUPPORTED}.0")


@pytest.mark.slow
def test_a_solve_names_the_release_and_not_the_part_that_it_lacks():
    program = """
import sys, numba, gcgpu
numba.__version__ = "9.0.0"
sys.modules["numba.core.caching"] = None
try:
    gcgpu.solve(gcgpu.gallery.cap(), 0.25)
except gcgpu.BackendError as error:
    print(error)
"""
    assert "do not support Numba 9.0.0" in run_python("-c", program)


def test_no_other_module_imports_numbas_internals():
    users = [path.name for path in (ROOT / "gcgpu").rglob("*.py") if "numba.core" in path.read_text()]
    assert users == ["numba_internals.py"]
