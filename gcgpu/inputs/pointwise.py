"""The check that a function gives each point a value of its own, whichever other points it is called with."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats, show_point
from .fields import NOT_POINTWISE, call_field

_FEW = 8
_DEEPEST = 4


def check_pointwise(function: Callable[..., Any], name: str, points: Floats, noise: float) -> None:
    """Call it with some of these points together, and with each alone. Differences below `noise` do not count."""
    guesses_type = _reaches_untyped_vectorize(function, _DEEPEST, set())
    points = points if guesses_type else points[:: max(1, len(points) // _FEW)]
    try:
        alone = np.concatenate([call_field(function, name, point[None]) for point in points])
    except Exception:  # it needs several points, or it has a fault that the solve will report
        return
    points, alone = points[np.isfinite(alone)], alone[np.isfinite(alone)]
    if len(points) < 2:
        return
    size = np.abs(alone).max()
    slack = 1e-4 * np.ptp(alone) + min(1e-5 * size, 1e4 * noise) + 1e-12 * size + noise
    # np.vectorize takes its type from the first point, and the integer is most often a constant that repeats.
    _, firsts, counts = np.unique(alone, return_index=True, return_counts=True)
    for first in sorted({firsts[0], firsts[counts.argmax()], firsts[-1], np.abs(alone).argmin()}):
        batch, expected = np.roll(points, -first, axis=0), np.roll(alone, -first)
        together = call_field(function, name, batch)
        at = np.nan_to_num(np.abs(together - expected)).argmax()
        is_off = abs(together[at] - expected[at]) > slack
        if is_off and together[at] == call_field(function, name, batch)[at]:  # and so it adds no random noise
            raise ValueError(
                f"{name} is {expected[at]:.6g} at {show_point(batch[at])} when asked for that point alone, but "
                f"{together[at]:.6g} when asked for many. {_TRUNCATES if guesses_type else NOT_POINTWISE}"
            )


_TRUNCATES = (
    "np.vectorize takes its type from the first point, and may cut the others to integers: give it otypes=[float]"
)


def _reaches_untyped_vectorize(thing: Any, depth: int, seen: set[int]) -> bool:
    """Whether one is among the objects that a function names. It may go wrong on only a small part of the domain."""
    if isinstance(thing, np.vectorize) and thing.otypes is None and depth < _DEEPEST:
        return True
    if not depth or not callable(thing) or id(thing) in seen:
        return False
    seen.add(id(thing))
    named: list[Any]
    if inspect.isfunction(thing):
        named = [thing.__globals__.get(word) for word in thing.__code__.co_names] + list(thing.__defaults__ or ())
        named += [value for cell in thing.__closure__ or () for value in _contents(cell)]
    elif inspect.ismethod(thing):
        named = [thing.__func__, *getattr(thing.__self__, "__dict__", {}).values()]
    elif isinstance(thing, partial):
        named = [thing.func, *thing.args, *thing.keywords.values()]
    else:
        named = list(getattr(thing, "__dict__", {}).values())
    return any(_reaches_untyped_vectorize(each, depth - 1, seen) for each in named)


def _contents(cell: Any) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:  # a variable that is not yet set
        return []
