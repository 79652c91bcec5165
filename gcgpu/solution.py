"""The result of a solve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .backends.team import Team
from .geometry.domains import Domain, describe, restore
from .geometry.meshing.interpolation import LinearInterpolant, NearestInterpolant
from .io import export, plots
from .io.files import PathLike
from .io.saved import read_solution, write_solution
from .solvers.loop import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution:
    """A surface, as heights at nodes. Call it to evaluate it anywhere in the domain.

    Attributes:
        points: The nodes, shaped (nodes, dimension), with the interior ones first.
        values: The height u at each node.
        on_boundary: True at the boundary nodes.
        detached: True at the boundary nodes that lie below g. Only the geometric scheme has any.
        converged, iterations, history: Whether the solver reached `tol`, in how many steps, and by what course.
        domain, h, scheme, solver: What was solved, and how. For a point cloud, h is its mean spacing.

    After a solve under MPI, the arrays hold this rank's nodes only: see `gather`.
    """

    def __init__(
        self,
        *,
        points: np.ndarray,
        values: np.ndarray,
        on_boundary: np.ndarray,
        converged: bool,
        iterations: int,
        history: Sequence[Progress],
        domain: Domain,
        h: float,
        scheme: str,
        solver: str,
        boundary_data: np.ndarray,
        on_lattice: bool,
        detached: np.ndarray,
        triangles: np.ndarray | None = None,
        team: Team | None = None,
    ) -> None:
        self.points = np.asarray(points, dtype=np.float64)
        self.values = np.asarray(values, dtype=np.float64)
        self.on_boundary = np.asarray(on_boundary, dtype=bool)
        self.detached = np.asarray(detached, dtype=bool)
        self.converged = bool(converged)
        self.iterations = int(iterations)
        self.history = tuple(history)
        self.domain = domain
        self.h = float(h)
        self.scheme = scheme
        self.solver = solver
        self._boundary_data = np.asarray(boundary_data, dtype=np.float64)
        self._on_lattice = bool(on_lattice)
        self._triangles = None if triangles is None else np.asarray(triangles, dtype=np.int64)
        self._team = team or Team()

    def __call__(self, points: ArrayLike, method: str = "linear") -> np.ndarray:
        """The heights at `points`, shaped (..., dimension), or NaN outside the closed domain.

        "linear" interpolates; for the geometric scheme it gives the convex polyhedron itself. "nearest" is the
        paper's extension: the height of the nearest node, and the highest on a tie. In 1D, plain numbers will do.
        """
        self._require_whole("evaluate")
        if not isinstance(method, str):
            raise TypeError("give the points as one array, such as solution([[x, y], ...]), and not axis by axis")
        if method not in ("linear", "nearest"):
            raise ValueError(f"method must be 'linear' or 'nearest', not {method!r}")
        queries = _as_points(points, self.domain.dimension)
        flat = queries.reshape(-1, self.domain.dimension)
        with np.errstate(over="ignore", invalid="ignore"):
            inside = self.domain.contains(flat)
        heights = np.full(len(flat), np.nan)
        if inside.any():
            heights[inside] = (self._linear if method == "linear" else self._nearest)(flat[inside])
        return heights.reshape(queries.shape[:-1])[()]

    def gather(self) -> Solution | None:
        """The whole solution on rank 0, and None on the others. Every rank must call this."""
        if self._team.size == 1:
            return self
        pieces = {
            name: [piece for part in parts for piece in self._team.collect(part)]
            for name, parts in self._parts().items()
        }
        if self._team.rank > 0:
            return None
        whole: dict[str, Any] = {name: np.concatenate(pieces.pop(name)) for name in list(pieces)}
        return Solution(**{**self._keywords(), **whole})

    def save(self, path: PathLike) -> None:
        """Write an .npz file for `gcgpu.load`, atomically. Under MPI, every rank must call this."""
        if Path(path).suffix.lower() in export.SUFFIXES:
            raise ValueError(f"save writes an .npz archive; use export to write {path}")
        write_solution(self, path)

    def export(self, path: PathLike) -> None:
        """Write a .csv, .vtu, .ply, .obj or .stl file, atomically. All but .csv need meshio."""
        if Path(path).suffix.lower() == ".npz":
            self.save(path)
        else:
            self._require_whole("export")
            export.export(self, path)

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the surface beside its boundary data, save the picture if a path is given, and return the figure."""
        self._require_whole("plot")
        return plots.plot(self, path)

    def __repr__(self) -> str:
        facts = [
            f"{self.domain.dimension}D",
            self.scheme,
            f"h = {self.h:g}",
            f"{len(self.points):,} nodes" + (f" on rank {self._team.rank}" if self._team.size > 1 else ""),
            f"{np.count_nonzero(self.detached):,} detached" if self.detached.any() else "",
            f"{self.values.min():.4g} <= u <= {self.values.max():.4g}" if len(self.values) else "",
            f"{'converged' if self.converged else 'NOT converged'} after {self.iterations:,} {self.solver} iterations",
        ]
        return f"<Solution: {', '.join(filter(None, facts))}>"

    def __getstate__(self) -> dict[str, Any]:
        self._require_whole("pickle")
        return self._keywords() | {"domain": describe(self.domain)}  # an Implicit may hold a lambda

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["domain"] = restore(state["domain"])
        Solution.__init__(self, **state)

    @cached_property
    def _linear(self) -> Callable[[np.ndarray], np.ndarray]:
        if self._triangles is not None:
            from .geometry.hull.polyhedron import Polyhedron

            return Polyhedron(self.points, self.values, self._triangles)
        return LinearInterpolant(self.points, self.values, self._interior_count, self.h, self._on_lattice)

    @cached_property
    def _nearest(self) -> NearestInterpolant:
        return NearestInterpolant(self.points, self.values)

    @property
    def _interior_count(self) -> int:
        return int(np.count_nonzero(~self.on_boundary))

    def _parts(self) -> dict[str, list[np.ndarray]]:
        """The arrays that ranks share out, each cut into the parts that follow one another in the whole."""
        nodal = ("points", "values", "on_boundary", "detached")
        parts = {name: np.split(getattr(self, name), [self._interior_count]) for name in nodal}
        return parts | {"boundary_data": [self._boundary_data]}

    def _keywords(self) -> dict[str, Any]:
        """The arguments that rebuild this solution on one process."""
        state = {name.lstrip("_"): value for name, value in vars(self).items()}
        return {name: state[name] for name in signature(Solution).parameters if name != "team"}

    def _require_whole(self, action: str) -> None:
        if self._team.size > 1:
            raise ValueError(
                f"cannot {action} this solution, because it is spread over {self._team.size} ranks; "
                "call gather() on every rank, and use what it returns on rank 0"
            )


def load(path: PathLike) -> Solution:
    """Read a file that `Solution.save` wrote. A damaged, foreign or newer file is a ValueError."""
    return Solution(**read_solution(path))


def _as_points(points: ArrayLike, dimension: int) -> np.ndarray:
    try:
        array = np.asarray(points)
        if array.dtype.kind == "c":
            raise TypeError("they are complex")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"points must be real numbers, shaped (..., {dimension}): {error}") from None
    if array.shape == (0,):
        return array.reshape(0, dimension)
    if dimension == 1 and (array.ndim < 2 or array.shape[-1] != 1):
        return array[..., None]
    if array.shape[-1:] != (dimension,):
        raise ValueError(
            f"points must be shaped (..., {dimension}), not {array.shape}; "
            "np.stack(axes, axis=-1) joins one array for each axis"
        )
    return array
