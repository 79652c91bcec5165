"""One level of refinement in 2D: a mesh with its equations, and what its solution tells of the error."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...geometry.lattice import spans
from ...geometry.meshing.guarded_delaunay import Delaunay
from ...problems.integration.features import Features
from ...scheme import Outcome, Task
from ...solvers.loop import Stalled
from ..equations import Equations
from ..masses.lumping import lump
from ..meshes.layout import NodeLayout
from ..meshes.triangulation import Triangulation
from ..newton import DampedNewton, LocalError, Start
from ..reporting import detached_nodes, polyhedron_of
from ..starts import cold_start, completed
from .boundary import SampledBoundary
from .boundary_indicators import STEEPEST, OuterEdges, boundary_indicators
from .components import RoundOff, changes, limited_masses
from .indicators import Edges, Indicator
from .level import ErrorComponents, Singularity, Targets
from .singularities import tallest_jump, tallest_spike
from .splitting import Prolonged, split
from .vertices import vertices_of

_ROUGH = 10  # times as much mass may be missed where it only marks edges
_OUTER_PRIORITY = 2.4  # tuned: the nodes next to a curved wall can come only as near to it as the outer edges do
_SHORTEST = 100  # inner edge, over the round-off in a position, which then leaves its slope two digits
# At the limit of total curvature, the nodes on g share what the margin leaves spare. With too little, one node takes it
# all, and Newton's matrix is all but singular. The estimate counts the margin, and a deviation's has room for it.
_MARGIN = 15  # tuned: times the quadrature's goal
_GAP_ERROR = 5  # a corner's gap is trusted to this many times the largest indicator of an inner edge


@dataclass(frozen=True)
class PlaneLevels:
    """What all levels share, and the ways to make one from nothing."""

    features: Features
    boundary: SampledBoundary

    def first_counts(self, task: Task, h: float) -> tuple[int, int]:
        """The interior nodes of the first mesh, and all its nodes."""
        layout = NodeLayout.of(task, h)
        return layout.size, layout.size + len(layout.boundary_nodes)

    def first(self, task: Task, h: float, targets: Targets) -> PlaneLevel:
        layout = NodeLayout.of(task, h)
        points = np.vstack([layout.interior(np.arange(layout.size)), layout.boundary_nodes])
        triangles = Delaunay(points).simplices()
        return self.on_mesh(task, points, layout.size, triangles, Prolonged.unknown(len(points)), targets)

    def restored(self, task: Task, state: Floats, targets: Targets) -> PlaneLevel:
        """The inverse of `PlaneLevel.state`."""
        count, interior_count = state[:2].astype(int)
        table, triangles = np.split(state[3:], [5 * count])
        table = table.reshape(-1, 5)
        prolonged = Prolonged(*table[:, 2:].T)
        return self.on_mesh(
            task, table[:, :2], interior_count, triangles.reshape(-1, 3).astype(int), prolonged, targets, state[2]
        )

    def on_mesh(
        self,
        task: Task,
        points: Floats,
        interior_count: int,
        triangles: np.ndarray,
        prolonged: Prolonged,
        targets: Targets,
        last_total: float = -1.0,
    ) -> PlaneLevel:
        """From a whole mesh, which every rank gives. Its interior nodes come first."""
        on_boundary = np.arange(len(points)) >= interior_count
        mesh, order = Triangulation.arranged(task.comm, points, on_boundary, triangles[task.comm.part(len(triangles))])
        return PlaneLevel(self, task, mesh, targets, Prolonged(*(each[order] for each in prolonged)), last_total)


class PlaneLevel:
    """`last_total` is the total mass on the level before, or negative."""

    def __init__(
        self,
        levels: PlaneLevels,
        task: Task,
        mesh: Triangulation,
        targets: Targets,
        prolonged: Prolonged,
        last_total: float,
    ) -> None:
        self.levels, self.task, self.mesh, self.targets, self.prolonged = levels, task, mesh, targets, prolonged
        self._last_total = last_total
        self.count = len(mesh.points)
        features, nodes = levels.features, mesh.nodes

        lumped = lump(mesh, features, targets.quadrature_error * max(features.total, task.total_curvature))
        masses = lumped.at_nodes(mesh, prolonged.cosines)
        self.total = task.comm.sum(masses.sum())
        margin = targets.quadrature_error * (1 if targets.height_weight == 1 else _MARGIN)
        with task.comm.together():
            factor, self.quadrature_error = limited_masses(
                self.total, lumped.quadrature_error, last_total, features, margin
            )
            g = levels.boundary.g(nodes.points[nodes.interior_count :])
        del lumped

        self.equations = Equations(task.backend, task.comm, nodes, factor * masses, g, mesh.neighbours)
        local_error = LocalError(targets.last_indicator, targets.height_weight)
        starts = _starts(self.equations, prolonged.start, local_error)
        self.solver = DampedNewton(self.equations, starts, task.problem.region.radius, 0, local_error)
        self.unit = self.solver.unit

    def solved(self) -> SolvedPlane:
        return SolvedPlane(self)

    def state(self) -> Floats:
        """Three numbers, a row for each node with its position and what is prolonged, and then the triangles."""
        mesh = self.mesh
        present = self.prolonged._replace(start=mesh.everywhere(self.solver.surface.heights_or_nan()))
        if mesh.comm.rank > 0:
            return mesh.own_triangles.ravel().astype(float)
        table = np.column_stack([mesh.points, *present])
        return np.concatenate(
            [[self.count, mesh.interior_total, self._last_total], table.ravel(), mesh.own_triangles.ravel()]
        )


def _starts(equations: Equations, heights: Floats, local_error: LocalError) -> Iterator[Start]:
    if not np.isnan(heights).all():
        heights = np.where(np.isnan(heights), np.nanmax(heights), heights)[equations.nodes.labels[equations.kept]]
        given = equations.backend.array(heights)
        yield Start(completed(equations, given, equations.first_adjacency(), local_error), given >= equations.obstacle)
    yield cold_start(equations)


class SolvedPlane:
    """It keeps nothing of the level's equations, whose memory the next level needs."""

    def __init__(self, level: PlaneLevel) -> None:
        self._levels, self._task, self._total = level.levels, level.task, level.total
        equations = level.equations
        self._height_scale = equations.height_scale
        self._g = equations.host_obstacle[equations.partition.interior_count :]

        heights = self._take_faces(level)
        largest_gap = self._compute_indicators(level, heights)
        mesh = self.mesh
        uses = np.bincount(mesh.triangles.ravel(), minlength=level.count)
        self._is_vertex = mesh.everywhere(uses[mesh.nodes.labels] > 0)
        self.count = int(np.count_nonzero(self._is_vertex))

        self._round_off = RoundOff.of(self._task.problem, self.vertices.heights + self._levels.boundary.base)
        steepest = STEEPEST * (1 + float(np.ptp(self.vertices.heights)))
        self._inner_priorities = self._splittable(self.inner, _SHORTEST * self._round_off.position)
        self._inner_priorities *= self.inner.slopes < steepest
        self._outer_priorities = _OUTER_PRIORITY * self._splittable(self.outer, self._levels.boundary.shortest)
        self.priorities = np.append(self._inner_priorities, self._outer_priorities)
        self.components = self._components(level, largest_gap)

    def refined(self, task: Task, targets: Targets) -> PlaneLevel:
        inner = self.inner.picked(self._inner_priorities > targets.threshold)
        outer = self.outer.picked(self._outer_priorities > targets.threshold)
        mesh, prolonged = split(self.mesh, self.vertices, self._is_vertex, inner, outer)
        return PlaneLevel(self._levels, task, mesh, targets, prolonged, self._total)

    def outcome(self) -> Outcome:
        mesh, comm, base = self.mesh, self.mesh.comm, self._levels.boundary.base
        nodes = mesh.nodes
        errors = np.zeros(len(mesh.points))
        for edges in (self.inner, self.outer):
            np.maximum.at(errors, edges.tail, edges.indicators)
            np.maximum.at(errors, edges.head, edges.indicators)
        own = nodes.points, self.vertices.heights[nodes.labels], self._g, comm.maxima(errors)[nodes.labels]

        with comm.together():
            extra = self._detached_samples()
        parts = comm.allgather(extra)
        room = ((self._task.goal and self._task.goal.max_nodes) or np.inf) - len(mesh.points)
        is_added = comm.rank == comm.size - 1 and sum(len(part[0]) for part in parts) <= room  # last: no label changes
        points, heights, g, errors = map(np.concatenate, zip(own, *parts * is_added, strict=True))
        values, detached = detached_nodes(self._task.problem, heights, base, g + base, self._height_scale)
        return Outcome(points, nodes.interior_count, values, detached, mesh.own_triangles.astype(np.int64), errors)

    def _take_faces(self, level: PlaneLevel) -> Floats:
        """Join the nodes by the faces of the solved polyhedron, and return the own nodes' heights."""
        heights, faces, do_cells_agree = polyhedron_of(level.solver.surface)
        self.mesh = level.mesh.joined_by(faces.astype(level.mesh.triangles.dtype))
        is_first = np.isnan(level.prolonged.start).all()  # there is no other level to fall back on
        if not (do_cells_agree or is_first or self.mesh.tiles(self._task.problem.region.centre)):
            raise Stalled("round-off leaves gaps between the faces of the polyhedron")
        return heights

    def _compute_indicators(self, level: PlaneLevel, heights: Floats) -> float:
        """Return the most by which g lies above this rank's outer edges."""
        mesh, boundary, targets = self.mesh, self._levels.boundary, level.targets
        lumped = lump(mesh, self._levels.features, _ROUGH * targets.quadrature_error * level.total)
        turns = np.append(np.zeros(mesh.interior_total), boundary.turns_at(mesh.points[mesh.interior_total :]))
        is_needed = level.quadrature_error or targets.height_weight < 1
        responses = level.solver.response() if is_needed else 0 * level.equations.masses
        self.vertices = vertices_of(mesh, level.solver.surface, heights, responses, turns)
        indicator = Indicator(mesh, lumped, self.vertices, targets)

        triangle, tail, head = mesh.outer_edges
        own = mesh.owns(np.minimum(tail, head))
        is_ear = mesh.triangles[triangle[own]].min(axis=1) >= mesh.interior_total
        outer = OuterEdges(indicator.outer_edges(own), lumped.slivers[own].sum(axis=1), is_ear)
        with mesh.comm.together():
            self.outer, largest_gap = boundary_indicators(
                self._task.problem.region, boundary, mesh.points, self.vertices, outer, targets
            )
        self.inner = indicator.inner_edges()
        return largest_gap

    def _splittable(self, edges: Edges, shortest: float) -> Floats:
        """The edges' indicators, but zero where round-off would spoil a new node."""
        halves = (edges.new_points - self.mesh.points.take(end, axis=0) for end in (edges.tail, edges.head))
        is_long = np.minimum(*(np.hypot(*half.T) for half in halves)) > shortest
        return edges.indicators * (is_long & (edges.height_errors > self._round_off.at_slopes(edges.slopes)))

    def _components(self, level: PlaneLevel, largest_gap: float) -> ErrorComponents:
        comm, targets, heights = self._task.comm, level.targets, self.vertices.heights
        indicator, place = max(comm.allgather(max(_worst(self.inner), _worst(self.outer))))
        weights = targets.weights(self.vertices.flattest)
        change, bulk_change = changes(heights, level.prolonged.before, weights)

        ends = np.stack([self.outer.tail, self.outer.head])
        along = np.subtract(*heights[ends]) / np.hypot(*np.subtract(*self.mesh.points[ends]).T)
        across = comm.max(max(np.abs(each.slopes).max(initial=0) for each in (self.inner, self.outer)))
        slope_weight = max(1 / np.hypot(1, across), targets.height_weight)
        on_boundary = slice(self.mesh.interior_total, None)
        influences, own_weights = self.vertices.influences[on_boundary], weights[on_boundary] + 1e-300
        hanging = influences * np.log(targets.weights(own_weights, influences) / own_weights)
        return ErrorComponents(
            indicator=indicator,
            place=np.array(place),
            change=change,
            bulk_change=bulk_change,
            sensitivity=float(np.max(weights * np.abs(self.vertices.responses))),
            quadrature_error=level.quadrature_error,
            round_off=self._round_off.height + self._round_off.position * across * slope_weight,
            height_range=float(np.ptp(heights)),
            steepest=float(np.hypot(across, comm.max(np.abs(along).max(initial=0)))),
            largest_gap=comm.max(largest_gap),
            hanging=float(hanging[self._is_vertex[on_boundary]].mean()),
            singularity=self._singularity() if targets.height_weight else None,
        )

    def _singularity(self) -> Singularity | None:
        comm, points, vertices = self._task.comm, self.mesh.points, self.vertices
        gap_error = _GAP_ERROR * comm.max(self.inner.height_errors.max(initial=0))
        with comm.together():
            own = [
                tallest_spike(self._task.problem, points, vertices, self.outer, gap_error),
                tallest_jump(self._levels.boundary, points, vertices, self.outer, self._outer_priorities > 0),
            ]
        found = [each for part in comm.allgather(own) for each in part if each is not None]
        return max(found, key=lambda each: each.height, default=None)

    def _detached_samples(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Points about h apart along straight edges that pass below g, where no vertex would show that they do.

        They are no part of the mesh, but the solution lists them. Return them with their heights, g and indicators.
        """
        edges, region, heights = self.outer, self._task.problem.region, self.vertices.heights
        start, end = self.mesh.points[edges.tail], self.mesh.points[edges.head]
        parts = np.ceil(np.hypot(*(end - start).T) / (1.01 * self._task.h)).astype(int).clip(1)
        edge = np.repeat(np.arange(len(parts)), parts - 1)
        along = spans(np.ones_like(parts), parts) / parts[edge]
        on_edge = start[edge] + along[:, None] * (end - start)[edge]
        points = region.onto_boundary(on_edge) if len(edge) else on_edge
        chord = (1 - along) * heights[edges.tail[edge]] + along * heights[edges.head[edge]]
        g = self._levels.boundary.g(points)
        is_straight = np.abs(points - on_edge).max(axis=1, initial=0) < 4 * region.slack
        kept = is_straight & (g - chord > edges.height_errors[edge] + 1e-9 * np.ptp(heights))
        return points[kept], chord[kept], g[kept], edges.indicators[edge][kept]


def _worst(edges: Edges) -> tuple[float, tuple[float, ...]]:
    """The largest indicator, and its place. NaN counts as infinity."""
    if not len(edges.tail):
        return -1.0, ()
    at = edges.indicators.argmax()
    return float(np.fmin(edges.indicators[at], np.inf)), tuple(edges.new_points[at])
