"""All that the kernels take from beyond Numba's stable interface, and the check of its version that guards it.

| Part | Why no public one will do |
|---|---|
| `FunctionCache`, `Dispatcher._cache` | With `cache=True`, a full disk or a damaged file ends the solve. |
| The option `_nrt` | Nothing else turns reference counting off. |
| `event`, `cgutils` | Numba documents them for developers only. lanes.py also uses the low-level extension interface. |

To admit a new release, run tests/backends with it, and raise `FIRST_UNSUPPORTED` here and in pyproject.toml.
"""

import contextlib
from typing import Any

import numba

from ..errors import BackendError

FIRST_SUPPORTED = "0.61"
FIRST_UNSUPPORTED = "0.69"
REQUIREMENT = f"numba>={FIRST_SUPPORTED},<{FIRST_UNSUPPORTED}"


def _release(version: str) -> tuple[int, ...]:
    """The major and minor numbers. A version that has none, as a build without Git's tags, gives (0,) or ()."""
    return tuple(int(part) for part in version.split(".")[:2] if part.isdecimal())


if not _release(FIRST_SUPPORTED) <= _release(numba.__version__) < _release(FIRST_UNSUPPORTED):
    raise BackendError(
        f"gcgpu's kernels rely on parts of Numba that change between releases, and do not support Numba "
        f"{numba.__version__}. Install one that they do: pip install '{REQUIREMENT}'"
    )

# These come after the check, because another release may lack them.
from numba.core import cgutils, event  # noqa: E402
from numba.core.caching import FunctionCache  # noqa: E402

__all__ = ["WITHOUT_REFERENCE_COUNTS", "cgutils", "enable_optional_cache", "event"]

WITHOUT_REFERENCE_COUNTS = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
"""Options of `numba.njit`, for a function that allocates nothing and that only compiled code calls."""


class _OptionalCache(FunctionCache):
    def load_overload(self, *args: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(*args)
        return None

    def save_overload(self, *args: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*args)


def enable_optional_cache(dispatcher: Any) -> None:
    """Give a compiled function a cache whose faults, such as a full disk or a damaged file, only cost time."""
    with contextlib.suppress(RuntimeError, AttributeError):  # no folder can be written, or NUMBA_DISABLE_JIT is set
        dispatcher._cache = _OptionalCache(dispatcher.py_func)  # noqa: SLF001
