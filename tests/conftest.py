import importlib.util

import pytest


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
    "cupy": lambda: _cupy(fused=False),
    "cupy-fused": lambda: _cupy(fused=True),
}


@pytest.fixture(params=LAYERS)
def layer(request):
    """The keywords of `solve` for each layer in which the GPU path is proven."""
    return LAYERS[request.param]()
