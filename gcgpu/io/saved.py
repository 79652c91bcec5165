"""The layout of a saved solution."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..geometry.domains import describe, restore
from .archive import Format, history_table, open_archive, read_history, write_archive
from .files import PathLike

if TYPE_CHECKING:
    from ..solution import Solution

SOLUTION = Format("gcgpu solution", 1)


def write_solution(solution: Solution, path: PathLike) -> None:
    team = solution._team
    header = {
        "domain": describe(solution.domain),
        "h": solution.h,
        "scheme": solution.scheme,
        "solver": solution.solver,
        "converged": solution.converged,
        "iterations": solution.iterations,
        "on_lattice": solution._on_lattice,
    }
    arrays = solution._parts() | {
        "history": [history_table(solution.history, team)],
        "triangles": [np.empty((0, 3), np.int64) if solution._triangles is None else solution._triangles],
    }
    write_archive(path, SOLUTION, header, arrays, team)


def read_solution(path: PathLike) -> dict[str, Any]:
    """The keywords of the `Solution` in a file."""
    with open_archive(path, SOLUTION) as archive, archive.decoding():
        header = archive.header
        domain = restore(header["domain"])
        points = archive.read("points", "f", (None, domain.dimension))
        on_boundary = archive.read("on_boundary", "b", (len(points),))
        triangles = archive.read("triangles", "i", (None, 3))
        if not np.isfinite(points).all() or not on_boundary.any() or np.any(on_boundary[:-1] > on_boundary[1:]):
            raise ValueError("its nodes are not valid")
        if np.any((triangles < 0) | (triangles >= len(points))):
            raise ValueError("its triangles name nodes that it lacks")
        if not 0 < header["h"] < np.inf:
            raise ValueError(f"its h is {header['h']}")
        return {
            "points": points,
            "values": archive.read("values", "f", (len(points),)),
            "on_boundary": on_boundary,
            "detached": archive.read("detached", "b", (len(points),)),
            "boundary_data": archive.read("boundary_data", "f", (int(on_boundary.sum()),)),
            "triangles": triangles if len(triangles) else None,
            "history": read_history(archive),
            "domain": domain,
            "iterations": int(header["iterations"]),
            **{key: header[key] for key in ("h", "scheme", "solver", "converged", "on_lattice")},
        }
