"""One level of refinement in 2D: a mesh with its equations, and what its solution tells of the error."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Flags, Floats
from ...geometry.meshing.guarded_delaunay import Delaunay
from ...scheme import Outcome, Task
from ...solvers.loop import Stalled
from ..equations import Equations
from ..masses.features import Features
from ..masses.lumping import lump
from ..meshes.layout import NodeLayout
from ..meshes.triangulation import Triangulation
from ..newton import DampedNewton, Start
from ..reporting import detached_nodes, polyhedron_of
from ..starts import cold_start, completed
from .cliffs import Cliffs
from .level import (
    LEAST_GAIN,
    STEEPEST,
    Aim,
    ErrorComponents,
    changes,
    height_noise,
    limited,
    over_spare,
    position_noise,
)
from .rim import Rim
from .sags import Edges, inner_edges, outer_edges
from .splitting import Prolonged, split
from .vertices import vertices_of

_ROUGH = 10  # times as much mass may be missed where it only marks edges
_RIM_URGENCY = 2.4  # the nodes next to a curved wall can come only as near to it as the outer edges do
_ROOMY = 500  # nodes
_SHORTEST = 100  # edge, over the round-off in a position


@dataclass(frozen=True)
class Plane:
    """What all levels share."""

    features: Features
    rim: Rim

    def first(self, task: Task, h: float, aim: Aim) -> PlaneLevel:
        comm = task.comm
        layout = NodeLayout.of(task, h)
        points = np.vstack([layout.interior(np.arange(layout.size)), layout.boundary_nodes])
        triangles = Delaunay(points).simplices()
        share = triangles[comm.part(len(triangles))]
        mesh, _ = Triangulation.arranged(comm, points, np.arange(len(points)) >= layout.size, share)
        return PlaneLevel(self, task, mesh, aim, Prolonged(*np.tile([[np.nan], [np.nan], [1]], len(points))), -1.0)

    def count(self, task: Task, h: float) -> int:
        layout = NodeLayout.of(task, h)
        return layout.size + len(layout.boundary_nodes)

    def restored(self, task: Task, state: Floats, aim: Aim) -> PlaneLevel:
        count, inner = state[:2].astype(int)
        table, triangles = state[3 : 3 + 5 * count].reshape(-1, 5), state[3 + 5 * count :].reshape(-1, 3)
        share = triangles[task.comm.part(len(triangles))].astype(int)
        mesh, order = Triangulation.arranged(task.comm, table[:, :2], np.arange(count) >= inner, share)
        return PlaneLevel(self, task, mesh, aim, Prolonged(*table[order, 2:].T.copy()), state[2])


class PlaneLevel:
    def __init__(
        self, plane: Plane, task: Task, mesh: Triangulation, aim: Aim, prolonged: Prolonged, last_total: float
    ) -> None:
        self.plane, self.task, self.mesh, self.aim, self.count = plane, task, mesh, aim, len(mesh.points)
        self.prolonged, self._last_total, comm, nodes = prolonged, last_total, task.comm, mesh.nodes
        lumped = lump(mesh, plane.features, aim.quadrature_error * max(plane.features.total, task.total_curvature))
        masses = lumped.at_nodes(mesh, prolonged.cosines)
        self.total = comm.sum(masses.sum())
        with comm.together():
            factor, self.quadrature_error = limited(
                self.total, lumped.quadrature_error, last_total, plane.features, aim
            )
            boundary = plane.rim.g(nodes.points[nodes.interior_count :])
        del lumped
        self.equations = equations = Equations(task.backend, comm, nodes, factor * masses, boundary, mesh.neighbours)
        self.solver = DampedNewton(
            equations, _starts(equations, prolonged.start), task.problem.region.radius, 0, aim.sag
        )
        self.unit = self.solver.unit

    def solved(self) -> SolvedPlane:
        return SolvedPlane(self)

    def state(self) -> Floats:
        mesh, heights = self.mesh, self.solver.surface.heights_or_nan()
        table = np.column_stack([mesh.points, mesh.everywhere(heights), *self.prolonged[1:]])
        nodes: Any = (
            np.append([self.count, mesh.interior_total, self._last_total], table) if mesh.comm.rank == 0 else []
        )
        return np.append(nodes, mesh.own_triangles)


class SolvedPlane:
    """It keeps nothing of the level's equations, whose memory the next level needs."""

    def __init__(self, level: PlaneLevel) -> None:
        self._plane, self._problem, comm, rim = level.plane, level.task.problem, level.task.comm, level.plane.rim
        self._total, self._relief, surface = level.total, level.equations.relief, level.solver.surface
        self._g = level.equations.host_obstacle[surface.adjacency.partition.interior_count :]
        sensitivity = level.solver.sensitivity() if level.quadrature_error else 0.0
        heights, faces, agree = polyhedron_of(surface)
        self._mesh = mesh = level.mesh.joined_by(faces.astype(level.mesh.triangles.dtype))
        del faces
        is_first = np.isnan(level.prolonged.before).all()  # there is no other to fall back on
        if not (agree or is_first or mesh.tiles(self._problem.region.centre)):
            raise Stalled("round-off leaves the faces of the polyhedron in doubt")
        lumped = lump(mesh, level.plane.features, _ROUGH * level.aim.quadrature_error * level.total)
        turns = np.append(np.zeros(mesh.interior_total), rim.turns_at(mesh.points[mesh.interior_total :]))
        self._vertices = vertices = vertices_of(mesh, surface, heights, lumped, turns)
        with comm.together():
            outer = rim.judged(mesh, vertices, *outer_edges(mesh, lumped, vertices, level.aim.target))
            passive = rim.passive_nodes(mesh, vertices, outer, level.task.h if _has_room(level.task) else np.inf)
        inner = inner_edges(mesh, lumped, vertices, level.aim.target)
        del lumped
        self._edges, self._passive = (inner, outer), np.vstack(comm.allgather(passive))
        uses = np.bincount(mesh.triangles.ravel(), minlength=level.count)
        self._is_kept = mesh.everywhere(uses[mesh.nodes.labels] > 0)
        self.count = int(np.count_nonzero(self._is_kept)) + len(self._passive)
        cliffs, apart = self._rank_edges(level.prolonged.before)
        self.splittable, self.components = (
            np.concatenate(self._urgency),
            self._read_signs(level, sensitivity, cliffs, apart),
        )

    def _noise(self) -> tuple[float, float]:
        """The round-off in a position, and in a height."""
        return position_noise(self._problem), height_noise(self._problem, self._vertices.heights + self._plane.rim.base)

    def _rank_edges(self, before: Floats) -> tuple[Cliffs, list[Flags]]:
        """Set how urgently each edge needs splitting. Return the cliffs, and which inner and outer edges lie at one."""
        mesh, (inner, outer), (blur, floor) = self._mesh, self._edges, self._noise()
        steepest = STEEPEST * (1 + float(np.ptp(self._vertices.heights)))
        self._urgency = (
            _splittable(mesh, inner, _SHORTEST * blur, blur, floor) * (inner.slopes < steepest),
            _splittable(mesh, outer, self._plane.rim.shortest, blur, floor) * _RIM_URGENCY,
        )
        cliffs = Cliffs(self._problem.region, mesh, self._vertices, outer, self._urgency[1] == 0, before)
        apart = [cliffs.cover(each.points) for each in self._edges]
        for urgency, is_apart in zip(self._urgency, apart, strict=True):
            urgency[is_apart] = 0
        return cliffs, apart

    def _read_signs(self, level: PlaneLevel, sensitivity: float, cliffs: Cliffs, apart: list[Flags]) -> ErrorComponents:
        comm, heights, (blur, floor) = level.task.comm, self._vertices.heights, self._noise()
        pairs = list(zip(self._edges, apart, strict=True))
        local, place = max(comm.allgather(max(_worst(*pair) for pair in pairs)))
        within = comm.max(max(edges.errors[at].max(initial=0) for edges, at in pairs))
        steepest = comm.max(max(np.abs(edges.slopes[~at]).max(initial=0) for edges, at in pairs))
        return ErrorComponents(
            local,
            np.array(place),
            *changes(heights, np.where(cliffs.cover(self._mesh.points, widened=2), np.nan, level.prolonged.before)),
            sensitivity,
            level.quadrature_error,
            floor + blur * steepest,
            float(np.ptp(heights)),
            over_spare(comm.max(level.equations.host_masses.max(initial=0)), level.total, 2),
            cliffs.tallest(self._plane.rim, LEAST_GAIN * within),
        )

    def outcome(self) -> Outcome:
        """The passive nodes come last of all, so that no label changes."""
        mesh, nodes, errors, base = self._mesh, self._mesh.nodes, np.zeros(len(self._mesh.points)), self._plane.rim.base
        for edges in self._edges:
            for end in (edges.tail, edges.head):
                np.maximum.at(errors, end, edges.errors)
        passive = self._passive if mesh.comm.rank == mesh.comm.size - 1 else self._passive[:0]
        own = self._vertices.heights[nodes.labels], self._g, mesh.comm.maxima(errors)[nodes.labels]
        heights, g, errors = map(np.append, own, passive[:, 2:].T)
        values, detached = detached_nodes(self._problem, heights, base, g + base, self._relief)
        points, faces = np.vstack([nodes.points, passive[:, :2]]), mesh.own_triangles.astype(np.int64)
        return Outcome(points, nodes.interior_count, values, detached, faces, errors)

    def refined(self, task: Task, aim: Aim) -> PlaneLevel:
        chosen = (edges.picked(urgency > aim.target) for edges, urgency in zip(self._edges, self._urgency, strict=True))
        mesh, prolonged = split(self._mesh, self._vertices, self._is_kept, *chosen)
        return PlaneLevel(self._plane, task, mesh, aim, prolonged, self._total)


def _has_room(task: Task) -> bool:
    """For passive nodes, which a tight limit has no use for."""
    return not (task.goal and task.goal.max_nodes and task.goal.max_nodes < _ROOMY)


def _starts(equations: Equations, heights: Floats) -> Iterator[Start]:
    if not np.isnan(heights).all():
        heights = np.where(np.isnan(heights), np.nanmax(heights), heights)[equations.nodes.labels[equations.kept]]
        given = equations.backend.array(heights)
        yield Start(completed(equations, given, equations.first_adjacency()), given >= equations.obstacle)
    yield cold_start(equations)


def _splittable(mesh: Triangulation, edges: Edges, shortest: float, blur: float, floor: float) -> Floats:
    """The edges' errors, but zero where round-off would spoil a new node."""
    gaps = (edges.points - mesh.points.take(end, axis=0) for end in (edges.tail, edges.head))
    is_long = np.minimum(*(np.hypot(*gap.T) for gap in gaps)) > shortest
    return edges.errors * (is_long & (edges.errors > floor + blur * np.abs(edges.slopes)))


def _worst(edges: Edges, is_apart: Flags) -> tuple[float, tuple[float, ...]]:
    """The largest error, and its place. NaN counts as infinity."""
    if is_apart.all():
        return -1.0, ()
    at = np.where(is_apart, -1, edges.errors).argmax()
    return float(np.fmin(edges.errors[at], np.inf)), tuple(edges.points[at])
