"""Kernels: plain Python functions for one item, which Numba compiles for the CPU, and cuda.py for a GPU."""

from __future__ import annotations

import types
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numba

from . import lanes, threads
from .compiling import compiling
from .cuda import CudaKernel
from .numba_internals import WITHOUT_REFERENCE_COUNTS, enable_optional_cache, event

_CHUNK = 512  # the items in one task of a thread: a multiple of lanes.WIDTH
_SERIAL_BELOW = 768  # waking the threads costs as much as about this many items


class Kernel:
    """A function f(i, *args) that does the work of item i, and writes nothing that another item reads.

    It may call `math` and other kernels of its module, allocates nothing, and keeps to what translation.py knows.
    """

    def __init__(self, function: Callable[..., Any], constants: dict[str, int] | None = None) -> None:
        self.function, self._constants = function, constants or {}
        self._variants: dict[tuple[tuple[str, int], ...], Kernel] = {}
        self._on_cuda: dict[Any, CudaKernel] = {}

    def given(self, **constants: int) -> Kernel:
        """The kernel with these values for constants of its module, so that the compiler can unroll loops over them."""
        return self._variants.setdefault(tuple(constants.items()), Kernel(self.function, constants))

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def run_on_cpu(self, count: int, *args: Any, runs: Any = None) -> None:
        """`runs` numbers the items in rising order. Those with one number are done together, as in lanes.py."""
        threaded = count >= _SERIAL_BELOW and threads.turn.acquire(blocking=False)
        try:
            if runs is None:
                self._cpu_loop(count, threaded, args)
            else:
                self._lane_loop(-(-count // _CHUNK), threaded, (runs, *args))
        finally:
            if threaded:
                threads.turn.release()

    def run_on_cuda(self, raw_kernel: Any, count: int, args: tuple[Any, ...]) -> None:
        if raw_kernel not in self._on_cuda:
            self._on_cuda[raw_kernel] = CudaKernel(self.function, self._constants, raw_kernel)
        self._on_cuda[raw_kernel].launch(count, args)

    @cached_property
    def cpu_body(self) -> Any:
        """The function for Numba to inline, with the kernels that it calls."""
        names: dict[str, Any] = self.function.__globals__ | self._constants | {"uint64": lanes.unsigned}
        used = {name: names[name] for name in self.function.__code__.co_names if isinstance(names.get(name), Kernel)}
        compiled = {name: other.given(**self._constants).cpu_body for name, other in used.items()}
        return _inlined(self._copy(self.function, "", names | compiled))

    @cached_property
    def _cpu_loop(self) -> Any:
        return _threaded(self._around(_cpu_loop, body=self.cpu_body))

    @cached_property
    def _lane_loop(self) -> Any:
        chunk = _inlined(self._around(_chunk_in_lanes, body=self.cpu_body))
        return _threaded(self._copy(_cpu_loop, "_lane_loop", globals() | {"body": chunk}))

    def _around(self, loop: Callable[..., None], **names: Any) -> Callable[..., None]:
        return self._copy(loop, loop.__name__, globals() | names)

    def _copy(self, function: Callable[..., Any], suffix: str, names: dict[str, Any]) -> Callable[..., Any]:
        """A copy that claims this kernel's name and file, by which Numba files its cache and knows when it is stale."""
        name = "_".join([self.function.__name__, *map(str, self._constants.values())]) + suffix
        file = self.function.__code__.co_filename
        return types.FunctionType(function.__code__.replace(co_filename=file, co_name=name, co_qualname=name), names)


kernel = Kernel


def host_function(function: Callable[..., Any]) -> Any:
    """Compile a function of NumPy arrays, for work that is sequential by nature."""
    return _cached(numba.njit(nogil=True, error_model="numpy")(function))


body: Any  # supplied to each copy of a loop


def _cpu_loop(count: int, threaded: bool, args: tuple[Any, ...]) -> None:
    if threaded:
        for item in numba.prange(count):
            body(numba.int64(item), *args)  # noqa: F821
    else:
        for item in range(count):
            body(item, *args)  # noqa: F821


def _chunk_in_lanes(chunk: int, runs: Any, *args: Any) -> None:
    item, end = chunk * _CHUNK, min((chunk + 1) * _CHUNK, len(runs))
    while item < end:
        if item + lanes.WIDTH <= end and runs[item] == runs[item + lanes.WIDTH - 1]:
            body(lanes.first_lane(item), *args)  # noqa: F821
            item += lanes.WIDTH
        else:
            body(item, *args)  # noqa: F821
            item += 1


class _CompileListener(event.Listener):
    """Hears when Numba finds one of our functions missing from its cache."""

    def __init__(self) -> None:
        self.ours: weakref.WeakSet[Any] = weakref.WeakSet()
        self._open: list[Any] = []  # Numba compiles under one lock, so these nest

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] in self.ours:
            self._open.append(compiling("compiling the kernels, which can take a minute. Later runs find them cached"))
            self._open[-1].__enter__()

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] in self.ours:
            self._open.pop().__exit__(None, None, None)


_listener = _CompileListener()
event.register("numba:compile", _listener)


def _inlined(function: Callable[..., Any]) -> Any:
    """Compiled without reference counts, which would cost two atomic operations for each array and item."""
    return numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True, **WITHOUT_REFERENCE_COUNTS)(
        function
    )


def _threaded(loop: Callable[..., Any]) -> Any:
    return _cached(numba.njit(parallel=True, nogil=True, error_model="numpy")(loop))


def _cached(dispatcher: Any) -> Any:
    _listener.ours.add(dispatcher)
    enable_optional_cache(dispatcher)
    return dispatcher
