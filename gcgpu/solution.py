"""The result of a solve."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .backends.communicator import Communicator
from .geometry.domains import describe, restore
from .results import export, grids, plots
from .results.display import show_error
from .results.files import PathLike
from .results.records import Report, Surface, assemble, flatten
from .results.saved import read_solution, write_solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Field:
    """An attribute of a solution that one of its records holds."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, solution: Solution | None, owner: type) -> Any:
        return self if solution is None else flatten(solution.surface, solution.report)[self._name]

    def __set__(self, solution: Solution, value: Any) -> None:
        solution.surface, solution.report = assemble(flatten(solution.surface, solution.report) | {self._name: value})


class Solution:
    """A surface, as heights at nodes. Call it to evaluate it anywhere in the domain.

    Attributes:
        points: The nodes, shaped (nodes, dimension), with the interior ones first.
        values: The height u at each node.
        on_boundary: True at the boundary nodes.
        detached: True at the boundary nodes that lie below g. Only the geometric scheme has any.
        error_estimate: After a solve to an accuracy, the largest error in height, as estimated. Otherwise None.
        converged, iterations, history: Whether the solver reached its goal, in how many steps, and by what course.
        domain, h, scheme, solver: What was solved, and how. For a point cloud, h is its mean spacing, and for a
            refined mesh its first.

    After a solve under MPI, the arrays hold this rank's nodes only: see `gather`.
    """

    points, values, on_boundary, detached, domain, h = _Field(), _Field(), _Field(), _Field(), _Field(), _Field()
    converged, iterations, history, scheme, solver = _Field(), _Field(), _Field(), _Field(), _Field()
    error_estimate = _Field()

    def __init__(
        self, records: tuple[Surface, Report] | None = None, team: Communicator | None = None, **their_fields: Any
    ) -> None:
        self.surface, self.report = records or assemble(their_fields)
        self.team = team or Communicator()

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
        return self.surface(self.domain.admit(points), method)[()]

    def gradient(self, points: ArrayLike) -> np.ndarray:
        """The slopes at `points`, shaped (..., dimension), or NaN outside the closed domain. They are continuous."""
        self._require_whole("evaluate")
        return self.surface.gradient(self.domain.admit(points))

    def normal(self, points: ArrayLike) -> np.ndarray:
        """The unit normals that point up, shaped (..., dimension + 1), or NaN outside the closed domain."""
        slopes = self.gradient(points)
        upward = np.concatenate([0.0 - slopes, np.ones((*slopes.shape[:-1], 1))], axis=-1)
        return upward / np.linalg.norm(upward, axis=-1, keepdims=True)

    def on_grid(self, spacing: float) -> grids.Grid:
        """The `axes`, which hold the multiples of `spacing` within the domain's bounds, and the `heights` on them.

        `heights[i, j]` is at `(axes[0][i], axes[1][j])`, and is NaN outside the domain.
        """
        self._require_whole("evaluate")
        return grids.on_grid(self.surface, spacing)

    def gather(self) -> Solution | None:
        """The whole solution on rank 0, and None on the others. Every rank must call this."""
        if self.team.size == 1:
            return self
        whole = self.surface.joined(self.team.collect)
        return None if whole is None else Solution((whole, self.report))

    def save(self, path: PathLike) -> None:
        """Write an .npz file for `gcgpu.load`, atomically. Under MPI, every rank must call this."""
        if Path(path).suffix.lower() in export.SUFFIXES:
            raise ValueError(f"save writes an .npz archive; use export to write {path}")
        write_solution(self.surface, self.report, self.team, path)

    def export(self, path: PathLike, grid: float | None = None) -> None:
        """Write a .csv, .vtu, .ply, .obj or .stl file, atomically. All but .csv need meshio.

        With `grid`, the file holds the heights on a regular grid of that spacing, in place of the nodes.
        """
        if grid is not None:
            self._require_whole("export")
            export.export_grid(self.surface, grid, path)
        elif Path(path).suffix.lower() == ".npz":
            self.save(path)
        else:
            self._require_whole("export")
            export.export(self.surface, path)

    def plot(self, path: PathLike | None = None, mesh: bool = False) -> Figure:
        """Draw the surface beside its boundary data, save the picture if a path is given, and return the figure.

        With `mesh`, draw the mesh instead, and after a solve to an accuracy, where the error lies.
        """
        self._require_whole("plot")
        return plots.plot(self.surface, self.report, path, mesh)

    def __repr__(self) -> str:
        facts = [
            f"{self.domain.dimension}D",
            self.scheme,
            f"h = {self.h:g}" if self.error_estimate is None else f"error estimate {show_error(self.error_estimate)}",
            f"{len(self.points):,} nodes" + (f" on rank {self.team.rank}" if self.team.size > 1 else ""),
            f"{np.count_nonzero(self.detached):,} detached" if self.detached.any() else "",
            f"{self.values.min():.4g} <= u <= {self.values.max():.4g}" if len(self.values) else "",
            f"{'converged' if self.converged else 'NOT converged'} after {self.iterations:,} {self.solver} iterations",
        ]
        return f"<Solution: {', '.join(filter(None, facts))}>"

    def __getstate__(self) -> dict[str, Any]:
        self._require_whole("pickle")
        return flatten(self.surface, self.report) | {"domain": describe(self.domain)}  # an Implicit may hold a lambda

    def __setstate__(self, state: dict[str, Any]) -> None:
        (self.surface, self.report), self.team = assemble(state | {"domain": restore(state["domain"])}), Communicator()

    def _require_whole(self, action: str) -> None:
        if self.team.size > 1:
            raise ValueError(
                f"cannot {action} this solution, because it is spread over {self.team.size} ranks; "
                "call gather() on every rank, and use what it returns on rank 0"
            )


def load(path: PathLike) -> Solution:
    """Read a file that `Solution.save` wrote. A damaged, foreign or newer file is a ValueError."""
    return Solution(read_solution(path))
