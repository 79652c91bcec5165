"""The first two levels, from the solution of a similar problem. See docs/method.md#a-warm-start.

The given mesh is likely to suit this problem too. But the estimate needs a change between levels, and that must be this
problem's own. So the mesh is solved twice: with a quarter of its nodes, and then whole.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ...arrays import Flags, Floats, Integers
from ...backends.communicator import Communicator
from ...geometry.region import Region
from ...results.records import Surface
from ...scheme import Task
from ..costs import sized
from ..equations import Equations
from ..meshes.coarsening import coarsened, well_inside
from ..meshes.layout import Nodes, edges_of
from ..meshes.triangulation import gradients
from ..reporting import polyhedron_of
from .estimate import Estimate, History, quadrature_error_for
from .level import Level, SolvedLevel
from .line import LineLevels
from .plane import PlaneLevels
from .splitting import Prolonged

_THRESHOLD = 0.3  # of the tolerance: the usual last one
_NEEDLESS = 0.2  # of that: an edge with less error than this can be doubled
_WORTHWHILE = 0.25  # the least share of the nodes for which thinning a mesh that is too fine pays
_FEWEST = 500  # nodes, below which a mesh is not thinned
_FEWEST_ON_A_LINE = 32  # the same in 1D
_FIT = 1e-7  # of the domain's size: how nearly the given boundary nodes must lie on this domain's boundary
_SHARP = 0.1  # radians: a corner that turns by less need not be a node
_CLEARANCE = 0.3  # the share of its distance from the boundary that a node must keep from a thinned outline
_WORK = 2.5  # in nodes of the whole mesh, as in a solve afresh, so that the same kernels serve
_COARSE_LAG = 6  # the coarse level's usual indicator over the threshold: four times, and more as it is irregular
_UNSUITED = 2  # times that. The whole mesh would then need a full level more.
_CHECKED_LEVEL = 2  # the coarse level is two halvings of the error away, as two changes between levels are

_T = TypeVar("_T")


class Unusable(Exception):
    """The message says why the given solution cannot help."""


class _Graph(NamedTuple):
    """Some of the given nodes."""

    is_kept: Flags
    edges: Integers
    """Between them, in both directions, sorted by their tails."""


class WarmStart:
    """All ranks make it together, and each holds the whole of it.

    `tolerance_for` gives the tolerance for a range of heights. Any method may raise Unusable but `fine_level`.
    """

    def __init__(
        self,
        task: Task,
        levels: LineLevels | PlaneLevels,
        history: History,
        tolerance_for: Callable[[float], float],
        most_nodes: int,
    ) -> None:
        assert task.initial is not None
        initial = task.initial.joined(task.comm.allgather) if task.initial_is_spread else task.initial
        assert initial is not None
        if initial.errors is None:
            raise Unusable("it is on a fixed grid. A solve to a tolerance gains only from another such solve")
        self._task, self._levels, self._on_boundary = task, levels, initial.mesh.on_boundary
        self._points, self._heights = self._of_first_rank(_moved(initial, task))
        height_range = float(np.ptp(self._heights))
        self._threshold = _THRESHOLD * tolerance_for(height_range)
        self._given_threshold = max(self._threshold, _THRESHOLD * initial.errors.max() / task.problem.region.scale)
        self.distance = self._given_threshold
        """That Newton's method must reach on the coarse level, whose error is over ten times as large."""

        if isinstance(levels, PlaneLevels):
            assert initial.mesh.triangles is not None
            self._triangles = initial.mesh.triangles
            self._is_corner = _corners(task.problem.region, levels, self._points)
            self._slopes = _nodal_slopes(self._points, self._triangles, self._heights)
            self._cosines = np.where(initial.detached, 0.0, 1 / np.sqrt(1 + np.sum(self._slopes**2, axis=1)))
            self._fine = self._of_first_rank(self._without_needless(history))
            count = int(self._fine.is_kept.sum())
        else:
            order = np.argsort(self._points[:, 0])
            surplus = self._threshold / (initial.errors.max() / task.problem.region.scale + 1e-300)
            self._nodes = _every(
                self._points[order, 0], int(np.clip(math.sqrt(surplus), 1, 1 + len(order) / _FEWEST_ON_A_LINE))
            )
            count = len(self._nodes)
        if count > most_nodes:
            raise Unusable(f"it has more nodes than the {most_nodes:,} that are allowed")
        self._task = sized(task, _WORK * count)
        self._history = history._replace(
            work=_WORK * count, quadrature_error=quadrature_error_for(self._threshold, height_range)
        )
        if isinstance(levels, PlaneLevels) and not self._is_whole(self._fine):
            self._triangles = self._faces(self._fine)

    def coarse_level(self) -> tuple[Level, History]:
        levels, history = self._levels, self._history
        if isinstance(levels, LineLevels):
            return levels.on_nodes(self._task, _every(self._nodes, 2), history.targets), history
        triangles = self._faces(self._of_first_rank(self._thinned(self._fine, self._is_corner)))
        return self._plane_level(triangles, np.full(len(self._points), np.nan), history), history

    def suits(self, coarse: Estimate) -> bool:
        """Whether the given mesh is about as good for this problem as for its own. If not, refining makes a better."""
        return coarse.components.indicator <= _UNSUITED * _COARSE_LAG * self._given_threshold

    def fine_level(self, coarse: SolvedLevel, estimate: Estimate) -> tuple[Level, History]:
        from scipy.spatial import KDTree

        threshold = max(self._given_threshold, estimate.components.indicator / _COARSE_LAG)
        history = estimate.next_history(threshold)._replace(level=_CHECKED_LEVEL)
        outcome = coarse.outcome()
        known, heights = map(
            np.concatenate, zip(*self._task.comm.allgather((outcome.points, outcome.heights)), strict=True)
        )
        levels = self._levels
        points = self._nodes[:, None] if isinstance(levels, LineLevels) else self._points
        before = np.append(heights, np.nan)[KDTree(known).query(points, distance_upper_bound=1e-100)[1]]
        if isinstance(levels, LineLevels):
            return levels.on_nodes(self._task, self._nodes, history.targets, before - levels.g.min()), history
        return self._plane_level(self._triangles, before - levels.boundary.base, history), history

    def _plane_level(self, triangles: Integers, before: Floats, history: History) -> Level:
        """On the nodes of these triangles. The start is far from the solution, so no local error is known of it."""
        assert isinstance(self._levels, PlaneLevels)
        is_used = np.bincount(triangles.ravel(), minlength=len(self._points)) > 0
        prolonged = Prolonged(self._heights - self._levels.boundary.base, before, self._cosines)
        return self._levels.on_mesh(
            self._task,
            self._points[is_used],
            int(np.sum(is_used & ~self._on_boundary)),
            (np.cumsum(is_used) - 1)[triangles],
            Prolonged(*(each[is_used] for each in prolonged)),
            history.targets._replace(last_indicator=math.inf),
        )

    def _without_needless(self, history: History) -> _Graph:
        """The given mesh, thinned where it is far finer than the tolerance needs. So no mesh grows over a sweep."""
        edges = edges_of(self._triangles)
        graph = _Graph(np.bincount(edges[0], minlength=len(self._points)) > 0, edges)
        while True:
            # A parabola lies (pⱼ − pᵢ)·(xⱼ − xᵢ)/8 below its chord.
            steps = (np.subtract(*each.take(graph.edges, axis=0)) for each in (self._slopes, self._points))
            errors = (
                np.einsum("pa,pa->p", *steps) / 8 * history.targets.weights(self._cosines[graph.edges].mean(axis=0))
            )
            is_needed = np.bincount(graph.edges[0], errors > _NEEDLESS * self._threshold, len(self._points)) > 0
            count = np.count_nonzero(graph.is_kept)
            if np.count_nonzero(is_needed) > (1 - _WORTHWHILE) * count or count < _FEWEST:
                return graph
            thinned = self._thinned(graph, is_needed | self._is_corner)
            if np.count_nonzero(thinned.is_kept) > (1 - _WORTHWHILE) * count:
                return graph
            graph = thinned

    def _thinned(self, graph: _Graph, is_pinned: Flags) -> _Graph:
        """An outline of fewer nodes cuts off more of a curved boundary, and with it the nodes next to a wall."""
        region = self._task.problem.region
        is_kept, edges = coarsened(graph.edges, self._on_boundary, is_pinned)
        inner = np.flatnonzero(is_kept & ~self._on_boundary)
        outline = self._points[is_kept & self._on_boundary]
        if len(outline) < 3:
            raise Unusable("it has too few nodes")
        spokes = self._points[inner] - region.centre
        stretch = region.exit(region.centre, spokes + 1e-30)  # each node is at 1/stretch of the way to the boundary
        is_kept[inner] = well_inside(
            region.centre + spokes * (1 + _CLEARANCE * (stretch - 1))[:, None], outline, region.centre
        )
        return _Graph(is_kept, edges[:, is_kept[edges].all(axis=0)])

    def _of_first_rank(self, value: _T) -> _T:
        """Ranks on other machines may round otherwise, and all must go the same way."""
        comm = self._task.comm
        return cast(_T, comm.allgather(value if comm.rank == 0 else None)[0])

    def _is_whole(self, graph: _Graph) -> bool:
        return bool(graph.is_kept[self._triangles].all())

    def _faces(self, graph: _Graph) -> Integers:
        """Of the lower hull of the graph's nodes. Its edges are a guess at their adjacency."""
        backend, kept = self._task.backend, np.flatnonzero(graph.is_kept)
        count, interior_count = len(kept), int(np.sum(~self._on_boundary[kept]))
        tails, heads = (np.cumsum(graph.is_kept) - 1)[graph.edges]

        def neighbours(_: Flags, numbers: Integers) -> tuple[Integers, Integers, Flags]:
            return np.bincount(tails, minlength=count), heads, np.ones(count, bool)

        heights = self._heights[kept] - self._heights.min()
        nodes = Nodes(self._points[kept], np.arange(count), interior_count, count)
        masses = np.full(count, 1 / count)  # any will do that keep every node
        equations = Equations(backend, Communicator(), nodes, masses, heights[interior_count:], neighbours)
        _, triangles, do_cells_agree = polyhedron_of(
            equations.surface(backend.array(heights), equations.first_adjacency())
        )
        triangles, do_cells_agree = self._of_first_rank((triangles, do_cells_agree))
        if not do_cells_agree or len(triangles) < 2:
            raise Unusable("its faces do not cover this domain")
        return kept[triangles]


def _moved(initial: Surface, task: Task) -> tuple[Floats, Floats]:
    """The nodes, stretched along the axes onto this domain; and their heights, tilted and lowered to just below g."""
    problem, region, mesh = task.problem, task.problem.region, initial.mesh
    (old_lower, old_upper), (lower, upper) = mesh.domain.bounds, map(region.to_local, problem.original.domain.bounds)
    stretch = (upper - lower) / (old_upper - old_lower)
    points = lower + (mesh.points - old_lower) * stretch
    outline = region.onto_boundary(points[mesh.on_boundary])
    if np.abs(outline - points[mesh.on_boundary]).max() > _FIT + 100 * (region.slack + mesh.domain.region.slack):
        raise Unusable("its domain has another shape")
    points[mesh.on_boundary] = outline

    with task.comm.together():
        g = problem.boundary(outline)
    lowest = initial.boundary_data.min()
    heights, old_g = ((each - lowest) * stretch.mean() for each in (initial.values, initial.boundary_data))
    affine = np.column_stack([np.ones(len(points)), points])
    heights = heights + affine @ np.linalg.lstsq(affine[mesh.on_boundary], g - old_g)[0]
    return points, heights - np.max(heights[mesh.on_boundary] - g)


def _corners(region: Region, levels: PlaneLevels, points: Floats) -> Flags:
    is_corner = levels.boundary.turns_at(points) > _SHARP
    if np.count_nonzero(is_corner) < np.count_nonzero(levels.boundary.turns_at(region.vertices) > _SHARP):
        raise Unusable("its domain has other corners")
    return is_corner


def _nodal_slopes(points: Floats, triangles: Integers, heights: Floats) -> Floats:
    """The mean of the faces' slopes around each node."""
    nodes = triangles.ravel()
    on_faces = np.nan_to_num(gradients(points, triangles, heights), posinf=0, neginf=0)
    sums = np.column_stack([np.bincount(nodes, np.repeat(axis, 3), len(points)) for axis in on_faces.T])
    return sums / np.bincount(nodes, minlength=len(points)).clip(1)[:, None]


def _every(nodes: Floats, stride: int) -> Floats:
    """Of rising nodes, with the last."""
    return np.union1d(nodes[::stride], nodes[-1:])
