"""Solutions as tables and meshes, for other programs."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..geometry.meshing.guarded_delaunay import oriented
from ..geometry.meshing.simplices import simplices_of
from .extras import require
from .files import PathLike, check_writable, replacing

if TYPE_CHECKING:
    from ..solution import Solution

SURFACES = (".ply", ".obj", ".stl")
SUFFIXES = (".csv", ".vtu", *SURFACES)

_ROWS = 2**16  # of a table at a time


def check_export(path: PathLike, dimension: int) -> None:
    """Raise whatever would keep a solution of this dimension from being exported to `path`."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"cannot tell the format of {path}; end its name in one of .npz, {', '.join(SUFFIXES)}")
    if suffix in SURFACES and dimension != 2:
        raise ValueError(
            f"cannot write {path}: {suffix} holds a surface over a 2D domain, and this domain is {dimension}D; "
            "use .vtu or .csv"
        )
    if suffix != ".csv":
        require("meshio", "export", f"writing {suffix}")
    check_writable(path)


def export(solution: Solution, path: PathLike) -> None:
    check_export(path, solution.domain.dimension)
    suffix = Path(path).suffix.lower()
    with replacing(path) as draft:
        if suffix == ".csv":
            _write_table(solution, draft)
        else:
            _write_mesh(solution, draft, suffix)


def _fields(solution: Solution) -> dict[str, np.ndarray]:
    return {
        "u": solution.values,
        "on_boundary": solution.on_boundary.astype(np.uint8),
        "detached": solution.detached.astype(np.uint8),
    }


def _write_table(solution: Solution, path: Path) -> None:
    columns = dict(zip("xyz", solution.points.T, strict=False)) | _fields(solution)
    row = ",".join(["%r"] * len(columns)) + "\n"  # repr is the shortest text that reads back exactly
    with open(path, "w", encoding="ascii", newline="") as file:
        file.write(",".join(columns) + "\n")
        for start in range(0, len(solution.points), _ROWS):
            block = [column[start : start + _ROWS].tolist() for column in columns.values()]
            file.writelines(row % cells for cells in zip(*block, strict=True))


def _write_mesh(solution: Solution, path: Path, suffix: str) -> None:
    import meshio

    points, dimension = solution.points, solution.domain.dimension
    if solution._triangles is None:
        lattice_size = solution._interior_count if solution._on_lattice else 0
        cells = simplices_of(points, solution.values, lattice_size, solution.h)
    else:
        cells = oriented(points, solution._triangles)
    # Below 3D there is an axis to spare, so the mesh is the graph of u.
    vertices = np.column_stack([points, solution.values, np.zeros(len(points))])[:, :3]
    options: dict[str, Any] = {"binary": _survives_float32(points, cells)} if suffix == ".stl" else {}
    mesh = meshio.Mesh(
        np.ascontiguousarray(vertices),
        [(("line", "triangle", "tetra")[dimension - 1], cells.astype(np.int32))],
        point_data=_fields(solution) if suffix in (".vtu", ".ply") else None,
    )
    meshio.write(path, mesh, file_format=suffix[1:], **options)


def _survives_float32(points: np.ndarray, triangles: np.ndarray) -> bool:
    """Whether binary STL's single precision would do. Far from the origin, it flattens triangles."""
    with np.errstate(over="ignore"):
        rounded = points.astype(np.float32).astype(np.float64)
    close = np.abs(rounded - points).max() <= 1e-6 * np.ptp(points, axis=0).max()
    return bool(close) and np.array_equal(oriented(rounded, triangles), triangles)
