import importlib.util
import os

import numpy as np
import pytest
from hypothesis import settings

from gcgpu.backends.namespaces import Backend

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Numba reads this once, so a run uses either the simulator or a GPU.
HAS_GPU = bool(importlib.util.find_spec("cupy")) and importlib.import_module("cupy").is_available()
os.environ.setdefault("NUMBA_ENABLE_CUDASIM", "0" if HAS_GPU else "1")


def _simulator():
    if os.environ["NUMBA_ENABLE_CUDASIM"] != "1":
        pytest.skip("the kernels run on the real GPU instead")
    return {"backend": Backend("numpy", np, kernels="cuda")}


def _strict():
    xp = pytest.importorskip("array_api_strict")
    return {"backend": xp, "device": xp.Device("device1")}


def _torch():
    pytest.importorskip("torch")
    return {"backend": "torch"}


def _cupy(fused):
    cupy = pytest.importorskip("cupy", reason="CuPy is not installed, so there is no GPU to test")
    if not cupy.is_available():
        pytest.skip("CuPy finds no GPU")
    if fused and not importlib.util.find_spec("numba_cuda"):
        pytest.skip("the fused CUDA kernels need numba-cuda")
    return {"backend": "cupy", "fused": fused}


LAYERS = {
    "numpy-fused": lambda: {"backend": "numpy", "fused": True},
    "numpy": lambda: {"backend": "numpy", "fused": False},
    "strict-device1": _strict,
    "torch": _torch,
    "cuda-simulator": _simulator,
    "cupy": lambda: _cupy(fused=False),
    "cupy-fused": lambda: _cupy(fused=True),
}


def pytest_generate_tests(metafunc):
    if "layer" in metafunc.fixturenames:
        is_tiny = metafunc.definition.get_closest_marker("tiny")
        metafunc.parametrize("layer", [name for name in LAYERS if is_tiny or name != "cuda-simulator"], indirect=True)


@pytest.fixture
def layer(request):
    """The keywords of `solve` for each layer in which the GPU path is proven."""
    return LAYERS[request.param]()
