"""From a rank's share of the polyhedron to the heights that a solution holds."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Flags, Floats, Integers
from ..backends.communicator import Communicator
from ..problems.problem import ScaledProblem
from .cells.adjacency import AdjacencyEditor
from .cells.hull import locate, mean_of
from .equations import LowerHull
from .faces import faces_of, without_ties


def polyhedron_of(surface: LowerHull) -> tuple[Floats, Integers, bool]:
    """The heights at all of a rank's nodes, and what `faces_of` gives. A node that is no vertex goes on the hull."""
    equations, backend, clear = surface.equations, surface.equations.backend, without_ties(surface)
    heights = np.empty(len(equations.kept))
    heights[equations.kept] = backend.to_host(backend.xp.minimum(clear.hull(~clear.is_vertex), surface.heights))
    if equations.comm.max(not equations.kept.all()):
        editor = AdjacencyEditor(clear.adjacency)
        found = locate(editor, equations.nodes.points[~equations.kept], equations.steepest)
        heights[~equations.kept] = backend.to_host(
            mean_of(editor, editor.sites[:, equations.partition.dimension], *found)
        )
    return heights, *faces_of(clear)


def by_label(comm: Communicator, labels: Integers, values: Floats, ranges: Sequence[Integers]) -> Floats:
    """This rank's values in each of some ranges of labels, which follow one another and are shared among the ranks."""
    owners = comm.owners(labels, ranges)
    received = comm.alltoall([(labels[owners == rank], values[owners == rank]) for rank in range(comm.size)])
    labels, values = map(np.concatenate, zip(*received, strict=True))
    return values[np.argsort(labels, kind="stable")]


def detached_nodes(
    problem: ScaledProblem, heights: Floats, base: float, boundary: Floats, relief: float
) -> tuple[Floats, Flags]:
    """The heights from zero in place of `base`, and which lie below g by more than round-off. g covers the last."""
    region, values, first = problem.region, heights + base, len(heights) - len(boundary)
    round_off = 4 * float(np.spacing(abs(problem.level))) / region.scale + 4 * float(np.spacing(abs(base)))
    noise = (1e-9 + 100 * region.slack) * (min(1.0, relief) + np.abs(heights[first:])) + round_off
    detached = np.append(np.zeros(first, bool), boundary - values[first:] > noise)
    values[first:] = np.minimum(values[first:], boundary)
    return values, detached
