"""The files that `solve` and `export` write."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ..results.export import SUFFIXES, check_export
from ..results.files import check_writable, resolved
from ..results.plots import check_plot
from ..solution import Solution

FORMATS = ", ".join((".npz", *SUFFIXES))
PLOT_HELP = "a picture: .png, .pdf, .svg, ...; may be repeated"
MESH_HELP = "have the pictures show the mesh, and where the error lies"


def check_outputs(
    files: Sequence[str], plots: Sequence[str], dimension: int, inputs: Mapping[str, Any], mesh: bool = False
) -> None:
    """Raise whatever would keep a file from being written. None may replace one of `inputs`, given by its role."""
    for path in [*files, *plots]:
        for role, other in inputs.items():
            if isinstance(other, str | os.PathLike) and resolved(path) == resolved(other):
                raise ValueError(f"writing {path} would overwrite the {role}; choose another name")
    for path in files:
        if _is_archive(path):
            check_writable(path)
        elif Path(path).suffix.lower() in (".png", ".pdf", ".svg", ".jpg"):
            raise ValueError(f"{path} is a picture; ask for it with --plot {path}")
        else:
            check_export(path, dimension)
    if mesh and not plots:
        raise ValueError("--mesh changes what a picture shows; ask for one with --plot FILE")
    for path in plots:
        check_plot(path, dimension, mesh)


def write_outputs(
    solution: Solution, files: Sequence[str], plots: Sequence[str], grid: float | None = None, mesh: bool = False
) -> tuple[list[str], list[str]]:
    """The files written, and the failures. One failure does not cost the other files."""
    comm, written, failures = solution.team, [], []

    def attempt(write: Callable[[str], object], path: str) -> None:
        try:
            write(path)
            written.append(path)
        except OSError as error:
            failures.append(error.strerror or str(error))

    streamed = [path for path in files if _is_archive(path) and grid is None]
    for path in streamed:
        attempt(solution.save, path)
    others = [path for path in files if path not in streamed]
    whole = solution.gather() if others or plots else None
    with comm.together():
        if whole is not None:
            for path in others:
                attempt(partial(whole.export, grid=grid), path)
            for path in plots:
                attempt(partial(whole.plot, mesh=mesh), path)
    return comm.allgather((written, failures))[0]


def _is_archive(path: str) -> bool:
    return Path(path).suffix.lower() == ".npz"
