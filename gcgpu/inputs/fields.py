"""Calls the numbers and functions that users give as fields."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Floats, show_point

Field: TypeAlias = float | Callable[..., Any]
"""A number, or a function that takes one NumPy array for each axis."""

NOT_POINTWISE = (
    "It is called with one array for each axis, and must not mix their entries, as np.linalg.norm([x, y]), np.sum "
    "and np.max do without axis=0. Wrap a function that is written for one point in np.vectorize"
)

_SIGNS_OF_ONE_POINT = (
    "truth value",
    "Python scalar",
    "broadcast",
    "matmul",
    "not aligned",
    "inhomogeneous",
    "sequence",
)


class _NeedsArraysError(ValueError, TypeError):
    """Either is what a function for one point raises by itself."""


def check_arguments(function: Callable[..., Any], name: str, dimension: int) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        signature.bind(*range(dimension))
    except TypeError:
        raise ValueError(
            f"{name} takes the arguments {signature}, but the domain is {dimension}D: "
            f"it must take one array for each axis, ({', '.join('xyz'[:dimension])})"
        ) from None


def call_field(field: Field, name: str, points: Floats) -> Floats:
    """One float for each point. NaN and infinity pass without a warning, for the caller to judge."""
    if len(points) == 0:
        return np.empty(0)
    result = _call(field, name, points) if callable(field) else field
    values = np.asarray(result)
    if values.dtype == object and all(isinstance(value, Real) for value in values.flat):  # as from np.frompyfunc
        values = values.astype(float)
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must return real numbers, but returned {result!r:.60} for points such as {show_point(points[0])}"
        )
    if values.shape not in ((), (len(points),)):
        raise ValueError(
            f"{name} returned shape {values.shape} for {len(points)} points, the first of them "
            f"{show_point(points[0])}. Return one value for each point, or a single number"
        )
    if callable(field) and values.ndim == 0 and len(points) > 1:
        _require_constant(field, name, points, float(values))
    if np.ma.is_masked(result):
        values = np.where(np.ma.getmaskarray(result), np.nan, values)
    return np.array(np.broadcast_to(values, len(points)), dtype=float)


def _call(function: Callable[..., Any], name: str, points: Floats) -> Any:
    if isinstance(function, np.vectorize) and function.otypes is None:  # it would take the first point's type
        function = np.vectorize(function.pyfunc, [float], excluded=function.excluded, signature=function.signature)
    with np.errstate(all="ignore"):
        try:
            return function(*points.T.copy())  # a copy, which the function may overwrite
        except (TypeError, ValueError) as error:
            if not any(sign in str(error) for sign in _SIGNS_OF_ONE_POINT) or not _takes_numbers(function, points[0]):
                raise
            raise _NeedsArraysError(
                f"{name} is called with arrays, but is written for one point ({error}). Use np.where in place of `if`, "
                "np.maximum in place of max, and NumPy in place of math; or wrap it in np.vectorize"
            ) from error


def _takes_numbers(function: Callable[..., Any], point: Floats) -> bool:
    try:
        function(*point.tolist())
    except Exception as error:
        return not any(sign in str(error) for sign in _SIGNS_OF_ONE_POINT)
    return True


def _require_constant(function: Callable[..., Any], name: str, points: Floats, value: float) -> None:
    """One number for many points is a true constant only if each of them gives it too."""
    for point in points[[0, len(points) // 2, -1]]:
        alone = call_field(function, name, point[None])[0]
        if not np.isclose(alone, value, rtol=1e-12, atol=0, equal_nan=True):
            raise ValueError(
                f"{name} returned the single number {value:.6g} for {len(points):,} points, but {alone:.6g} for "
                f"{show_point(point)} alone. {NOT_POINTWISE}"
            )
