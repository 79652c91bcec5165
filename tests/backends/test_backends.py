import shutil
import sys
import types

import numpy as np
import pytest

import gcgpu
from gcgpu.backends.namespaces import Backend, select_backend
from gcgpu.runs import memory
from tests.support import ROOT, run_python

pytestmark = pytest.mark.slow

SOLVE = (
    "import gcgpu; print(gcgpu.__file__, gcgpu.solve(gcgpu.gallery.cap(1), 0.1, solver='jacobi', fused=True).converged)"
)


def test_importing_loads_nothing_heavy():
    loaded = run_python("-c", "import sys, gcgpu; print(*sys.modules)").split()
    assert not {"numba", "cupy", "torch", "matplotlib", "mpi4py", "meshio"} & set(loaded)


def test_compiled_code_is_cached_and_a_damaged_cache_is_survived(tmp_path):
    options = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    assert "data saved" in run_python("-c", SOLVE, **options)
    again = run_python("-c", SOLVE, **options)
    assert "data loaded" in again
    assert "data saved" not in again
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(b"damaged")
    assert "True" in run_python("-c", SOLVE, **options)


def test_a_small_solve_compiles_nothing(tmp_path):
    program = """
import numpy as np, gcgpu
from gcgpu.backends.compiling import compile_seconds

cloud = np.random.default_rng(0).uniform(-0.7, 0.7, (500, 2))
for dimension, keywords in [(1, {"h": 2**-8}), (2, {"h": 2**-6}), (2, {"points": cloud}), (3, {"h": 2**-2})]:
    gcgpu.solve(gcgpu.gallery.cap(dimension), **keywords)([0.1] * dimension)
gcgpu.solve(gcgpu.gallery.cap(), 2**-4, solver="jacobi")
print(compile_seconds())
"""
    assert float(run_python("-c", program, NUMBA_CACHE_DIR=str(tmp_path))) == 0
    assert not list(tmp_path.rglob("*.nbc"))


def test_size_decides_only_where_the_user_has_not():
    for fused, expected in ((None, [False, True, False]), (True, [True] * 3), (False, [False] * 3)):
        backend = select_backend("numpy", fused=fused)
        assert [(backend := backend.sized(work)).fused for work in (1e3, 1e6, 1e3)] == expected


def test_it_works_where_no_cache_can_be_written(tmp_path):
    package = shutil.copytree(ROOT / "gcgpu", tmp_path / "gcgpu", ignore=shutil.ignore_patterns("__pycache__"))
    for source in package.rglob("__init__.py"):
        (source.parent / "__pycache__").touch()  # a file in the folder's place stops even root
    nowhere = str(package / "__pycache__" / "home")
    output = run_python("-c", SOLVE, cwd=tmp_path, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR=nowhere)
    assert output.split() == [str(package / "__init__.py"), "True"]


@pytest.fixture
def gpus(monkeypatch):
    """A stand-in for CuPy's view of the devices, whose number the test sets."""

    class Device:
        def __init__(self, number=None):
            self.id = (runtime.used or [0])[-1] if number is None else number

        def use(self):
            runtime.used.append(self.id)

    runtime = types.SimpleNamespace(getDeviceCount=lambda: runtime.count, count=0, used=[])
    driver = types.SimpleNamespace(ctxGetCurrent=lambda: len(runtime.used))
    cuda = types.SimpleNamespace(runtime=runtime, driver=driver, Device=Device)
    monkeypatch.setitem(sys.modules, "cupy", types.SimpleNamespace(ones=np.ones, RawKernel=None, cuda=cuda))
    monkeypatch.setitem(sys.modules, "array_api_compat.cupy", np)
    return runtime


def test_cupy_without_a_gpu_is_an_error(gpus):
    with pytest.raises(gcgpu.BackendError, match=r"no CUDA device.*driver"):
        gcgpu.solve(gcgpu.gallery.cap(), 0.25, backend="cupy")


def test_ranks_on_a_node_take_its_gpus_in_turn(gpus):
    gpus.count = 4
    assert [select_backend("cupy", local_rank=rank).device.id for rank in range(6)] == [0, 1, 2, 3, 0, 1]
    assert select_backend("cupy", "cuda:2", local_rank=1).device.id == 2
    with pytest.raises(gcgpu.BackendError, match="0 to 3"):
        select_backend("cupy", 4)


def test_a_rank_touches_only_its_own_gpu(gpus):
    gpus.count = 4
    with select_backend("cupy", local_rank=2).active():
        pass
    assert set(gpus.used) == {2}


def test_a_program_that_uses_a_gpu_gets_it_back(gpus):
    gpus.count, gpus.used = 4, [1]
    with select_backend("cupy", 3).active():
        assert gpus.used[-1] == 3
    assert gpus.used[-1] == 1


def test_ranks_that_share_a_gpu_share_its_memory(gpus, monkeypatch):
    gpus.count, gpus.getDeviceProperties = 1, lambda number: {"uuid": b"first"}
    pool = types.SimpleNamespace(free_bytes=lambda: 0)
    monkeypatch.setattr(sys.modules["cupy"], "get_default_memory_pool", lambda: pool, raising=False)
    backend = select_backend("cupy")
    backend.device.mem_info, backend.device.pci_bus_id = (12_000, 16_000), "1"
    comm = types.SimpleNamespace(size=4, allgather=lambda ours: [ours, (ours[0], (b"second", "2")), ours, ours])
    assert (backend.free_memory(), backend.shared_by(comm.allgather).free_memory()) == (12_000, 4_000)


def test_the_set_up_for_a_gpu_must_fit_the_host(monkeypatch):
    monkeypatch.setattr(Backend, "free_memory", lambda self: 10**15)
    monkeypatch.setattr(memory, "_free_on_host", lambda: 70 * np.pi / 2 * 4**10)
    with pytest.raises(MemoryError, match="of memory is free"):
        gcgpu.solve(gcgpu.gallery.sphere(), 2**-10, solver="jacobi", max_iterations=1)


def test_a_module_names_its_backend():
    assert select_backend(np) == select_backend("numpy")
    assert select_backend(np).fused


def test_threads_and_forked_workers_give_the_same_answer():
    program = """
import multiprocessing, gcgpu
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

def heights(h):
    return gcgpu.solve(gcgpu.gallery.sphere(), h, fused=True).values.tobytes()

answers = {heights(2**-6)}
for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(2, multiprocessing.get_context("fork"))):
    with pool:
        answers.update(pool.map(heights, [2**-6] * 2))
print(len(answers))
"""
    assert run_python("-c", program, NUMBA_NUM_THREADS="2").split() == ["1"]
