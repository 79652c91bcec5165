"""The convex hull that a list of vertices stands for."""

from contextlib import suppress

import numpy as np

from ..arrays import Floats, show_point
from ..inputs.rounding import rounding_step
from .facets import indexed
from .pieces import Planes, Polyhedron

_ROUND_OFF = 1e-6  # of the size: a dent that is always let through
_DEEPEST = 0.02  # of the size: coordinates that look coarser than this are taken as exact
_BLOCK = 64
_MANY, _TRIES = 4096, 8
_JOGGLE = 1e-13  # of the size: well above round-off, and within what a region counts as its boundary


def checked_hull(vertices: Floats, tolerance: float | None) -> Planes:
    """Refuse a dent that is deeper than `tolerance`, or than rounding explains: the hull would be another problem."""
    from scipy.spatial import QhullError

    size = np.ptp(vertices, axis=0).max()
    try:
        planes = _hull(vertices) if size else None
    except QhullError:
        planes = None
    if planes is None:
        raise ValueError(
            f"the polytope is empty: its {len(vertices)} vertices enclose nothing in {vertices.shape[1]}D. "
            "Give vertices that do not all lie on one line or plane"
        )

    step, closing = rounding_step(vertices), np.abs(vertices[-1] - vertices[0]).max()
    if _ROUND_OFF * size < closing <= min(1.001 * step, _DEEPEST * size) and len(vertices) > vertices.shape[1] + 1:
        _refuse_dents(vertices[:-1], _hull(vertices[:-1]), step, tolerance)  # the last row repeats the first
    else:
        _refuse_dents(vertices, planes, step, tolerance)
    return planes


def _hull(vertices: Floats) -> Planes:
    from scipy.spatial import QhullError

    if len(vertices) > _MANY and vertices.shape[1] == 3:
        for seed in range(_TRIES):
            with suppress(QhullError):  # chance can leave some points in one plane
                return _joggled_hull(vertices, seed)
    return Planes.hull(vertices)


def _joggled_hull(vertices: Floats, seed: int) -> Planes:
    """Qhull's time grows as the square of the vertices in one face, as at a prism's ends, unless they are shaken."""
    from scipy.spatial import ConvexHull

    lower, upper, middle = vertices.min(0), vertices.max(0), vertices.mean(0)
    size, distinct = (upper - lower).max(), np.unique(vertices, axis=0)
    points = (distinct - middle) / size
    if np.linalg.svd(points, compute_uv=False)[-1] < _ROUND_OFF:
        return Planes.hull(vertices)  # shaking would give a flat set a volume
    hull = ConvexHull(points + np.random.default_rng(seed).uniform(-_JOGGLE, _JOGGLE, points.shape))
    triangles = distinct[hull.simplices]
    on_box = ((triangles == lower).all(1) | (triangles == upper).all(1)).any(1)  # such a face keeps the user's number
    slanting = Planes(hull.equations[~on_box, :-1], -hull.equations[~on_box, -1]).moved(-middle / size, 1 / size)
    planes = Planes.joined([slanting, Planes.box(lower, upper)])
    return Polyhedron(planes.normals, planes.offsets, distinct[hull.vertices])


def _refuse_dents(vertices: Floats, planes: Planes, step: float, tolerance: float | None) -> None:
    middle, size = vertices.mean(0), np.ptp(vertices, axis=0).max()
    if isinstance(planes, Polyhedron):
        vertices = vertices[~np.isin(_rows(vertices), _rows(planes.corners))]
    if not len(vertices):
        return
    local, points = planes.moved(middle, size), (vertices - middle) / size
    if tolerance is None:
        # A vertex and the face beyond it have each moved by less than half a step on each axis.
        allowed = (1 - 1e-6) * step / size * np.abs(local.normals).sum(1)
        allowed = allowed.clip(max=min(_DEEPEST, local.offsets.min() / 2))
    else:
        allowed = np.full(len(local.offsets), tolerance / size)
    allowed = allowed.clip(min=_ROUND_OFF)

    reach = np.full(vertices.shape[1], 2.0)
    at_most = indexed(local, 0 * reach, Planes.box(-reach, reach)).clearance(points)
    suspects = np.argsort(-at_most, kind="stable")[: np.count_nonzero(at_most > allowed.min())]
    deepest, depth = 0, 0.0
    for start in range(0, len(suspects), _BLOCK):
        block = suspects[start : start + _BLOCK]
        if at_most[block[0]] <= depth:
            break
        room = local.offsets - points[block] @ local.normals.T
        if (depths := room.min(1) * (room > allowed).all(1)).max() > depth:
            deepest, depth = block[depths.argmax()], depths.max()
    if depth:
        raise ValueError(
            f"the polytope is not convex: its vertex {show_point(vertices[deepest])} lies "
            f"{size * depth:.3g} deep inside the hull of the others, which is more than "
            f"{'rounding explains' if tolerance is None else 'the tolerance'}. Correct the outline; or, if such "
            "dents are only noise, give a `tolerance` above their depth to take the hull"
        )


def _rows(points: Floats) -> np.ndarray:
    return np.ascontiguousarray(points).view(f"V{points.itemsize * points.shape[1]}").ravel()
