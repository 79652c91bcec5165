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
from ..newton import DampedNewton, Start
from ..nodes import Layout
from ..reporting import detached_nodes, polyhedron_of
from ..starts import cold_start, completed
from ..surface import Equations
from ..survey import Survey
from .cliffs import Cliffs
from .level import LEAST_GAIN, STEEPEST, Aim, Signs, changes, height_noise, limited, over_spare, position_noise
from .lumping import lump
from .mesh import Mesh
from .rim import Rim
from .sags import Edges, inner_edges, outer_edges
from .splitting import Heritage, split
from .vertices import vertices_of

_ROUGH = 10  # times as much mass may be missed where it only marks edges
_RIM_URGENCY = 2.4  # the nodes next to a curved wall can come only as near to it as the outer edges do
_ROOMY = 500  # nodes
_SHORTEST = 100  # edge, over the round-off in a position


@dataclass(frozen=True)
class Plane:
    """What all levels share."""

    survey: Survey
    rim: Rim

    def first(self, task: Task, h: float, aim: Aim) -> PlaneLevel:
        team = task.team
        layout = Layout.of(task, h)
        points = np.vstack([layout.interior(np.arange(layout.size)), layout.rim])
        triangles = Delaunay(points).simplices()
        share = triangles[team.part(len(triangles))]
        mesh, _ = Mesh.arranged(team, points, np.arange(len(points)) >= layout.size, share)
        return PlaneLevel(self, task, mesh, aim, Heritage(*np.tile([[np.nan], [np.nan], [1]], len(points))), -1.0)

    def count(self, task: Task, h: float) -> int:
        layout = Layout.of(task, h)
        return layout.size + len(layout.rim)

    def restored(self, task: Task, state: Floats, aim: Aim) -> PlaneLevel:
        count, inner = state[:2].astype(int)
        table, triangles = state[3 : 3 + 5 * count].reshape(-1, 5), state[3 + 5 * count :].reshape(-1, 3)
        share = triangles[task.team.part(len(triangles))].astype(int)
        mesh, order = Mesh.arranged(task.team, table[:, :2], np.arange(count) >= inner, share)
        return PlaneLevel(self, task, mesh, aim, Heritage(*table[order, 2:].T.copy()), state[2])


class PlaneLevel:
    def __init__(self, plane: Plane, task: Task, mesh: Mesh, aim: Aim, heritage: Heritage, last_total: float) -> None:
        self.plane, self.task, self.mesh, self.aim, self.count = plane, task, mesh, aim, len(mesh.points)
        self.heritage, self._last_total, team, nodes = heritage, last_total, task.team, mesh.nodes
        lumps = lump(mesh, plane.survey, aim.doubt * max(plane.survey.total, task.total_curvature))
        masses = lumps.at_nodes(mesh, heritage.cosines)
        self.total = team.sum(masses.sum())
        with team.together():
            factor, self.doubt = limited(self.total, lumps.doubt, last_total, plane.survey, aim)
            boundary = plane.rim.g(nodes.points[nodes.interior_count :])
        del lumps
        self.equations = equations = Equations(task.backend, team, nodes, factor * masses, boundary, mesh.neighbours)
        self.solver = DampedNewton(
            equations, _starts(equations, heritage.start), task.problem.region.radius, 0, aim.sag
        )
        self.unit = self.solver.unit

    def solved(self) -> SolvedPlane:
        return SolvedPlane(self)

    def state(self) -> Floats:
        mesh, heights = self.mesh, self.solver.surface.heights_or_nan()
        table = np.column_stack([mesh.points, mesh.everywhere(heights), *self.heritage[1:]])
        nodes: Any = (
            np.append([self.count, mesh.interior_total, self._last_total], table) if mesh.team.rank == 0 else []
        )
        return np.append(nodes, mesh.own_triangles)


class SolvedPlane:
    """It keeps nothing of the level's equations, whose memory the next level needs."""

    def __init__(self, level: PlaneLevel) -> None:
        self._plane, self._problem, team, rim = level.plane, level.task.problem, level.task.team, level.plane.rim
        self._total, self._relief, surface = level.total, level.equations.relief, level.solver.surface
        self._g = level.equations.host_ceiling[surface.rings.share.interior_count :]
        sensitivity = level.solver.sensitivity() if level.doubt else 0.0
        heights, faces, agree = polyhedron_of(surface)
        self._mesh = mesh = level.mesh.joined_by(faces.astype(level.mesh.triangles.dtype))
        del faces
        is_first = np.isnan(level.heritage.before).all()  # there is no other to fall back on
        if not (agree or is_first or mesh.tiles(self._problem.region.centre)):
            raise Stalled("round-off leaves the faces of the polyhedron in doubt")
        lumps = lump(mesh, level.plane.survey, _ROUGH * level.aim.doubt * level.total)
        turns = np.append(np.zeros(mesh.interior_total), rim.turns_at(mesh.points[mesh.interior_total :]))
        self._vertices = vertices = vertices_of(mesh, surface, heights, lumps, turns)
        with team.together():
            outer = rim.judged(mesh, vertices, *outer_edges(mesh, lumps, vertices, level.aim.target))
            passive = rim.passive_nodes(mesh, vertices, outer, level.task.h if _has_room(level.task) else np.inf)
        inner = inner_edges(mesh, lumps, vertices, level.aim.target)
        del lumps
        self._edges, self._passive = (inner, outer), np.vstack(team.share(passive))
        uses = np.bincount(mesh.triangles.ravel(), minlength=level.count)
        self._is_kept = mesh.everywhere(uses[mesh.nodes.labels] > 0)
        self.count = int(np.count_nonzero(self._is_kept)) + len(self._passive)
        cliffs, apart = self._rank_edges(level.heritage.before)
        self.splittable, self.signs = np.concatenate(self._urgency), self._read_signs(level, sensitivity, cliffs, apart)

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

    def _read_signs(self, level: PlaneLevel, sensitivity: float, cliffs: Cliffs, apart: list[Flags]) -> Signs:
        team, heights, (blur, floor) = level.task.team, self._vertices.heights, self._noise()
        pairs = list(zip(self._edges, apart, strict=True))
        local, place = max(team.share(max(_worst(*pair) for pair in pairs)))
        within = team.max(max(edges.errors[at].max(initial=0) for edges, at in pairs))
        steepest = team.max(max(np.abs(edges.slopes[~at]).max(initial=0) for edges, at in pairs))
        return Signs(
            local,
            np.array(place),
            *changes(heights, np.where(cliffs.cover(self._mesh.points, widened=2), np.nan, level.heritage.before)),
            sensitivity,
            level.doubt,
            floor + blur * steepest,
            float(np.ptp(heights)),
            over_spare(team.max(level.equations.host_masses.max(initial=0)), level.total, 2),
            cliffs.tallest(self._plane.rim, LEAST_GAIN * within),
        )

    def outcome(self) -> Outcome:
        """The passive nodes come last of all, so that no label changes."""
        mesh, nodes, errors, base = self._mesh, self._mesh.nodes, np.zeros(len(self._mesh.points)), self._plane.rim.base
        for edges in self._edges:
            for end in (edges.tail, edges.head):
                np.maximum.at(errors, end, edges.errors)
        passive = self._passive if mesh.team.rank == mesh.team.size - 1 else self._passive[:0]
        own = self._vertices.heights[nodes.labels], self._g, mesh.team.maxima(errors)[nodes.labels]
        heights, g, errors = map(np.append, own, passive[:, 2:].T)
        values, detached = detached_nodes(self._problem, heights, base, g + base, self._relief)
        points, faces = np.vstack([nodes.points, passive[:, :2]]), mesh.own_triangles.astype(np.int64)
        return Outcome(points, nodes.interior_count, values, detached, faces, errors)

    def refined(self, task: Task, aim: Aim) -> PlaneLevel:
        chosen = (edges.picked(urgency > aim.target) for edges, urgency in zip(self._edges, self._urgency, strict=True))
        mesh, heritage = split(self._mesh, self._vertices, self._is_kept, *chosen)
        return PlaneLevel(self._plane, task, mesh, aim, heritage, self._total)


def _has_room(task: Task) -> bool:
    """For passive nodes, which a tight limit has no use for."""
    return not (task.goal and task.goal.max_nodes and task.goal.max_nodes < _ROOMY)


def _starts(equations: Equations, heights: Floats) -> Iterator[Start]:
    if not np.isnan(heights).all():
        heights = np.where(np.isnan(heights), np.nanmax(heights), heights)[equations.nodes.labels[equations.kept]]
        given = equations.backend.array(heights)
        yield Start(completed(equations, given, equations.first_rings()), given >= equations.ceiling)
    yield cold_start(equations)


def _splittable(mesh: Mesh, edges: Edges, shortest: float, blur: float, floor: float) -> Floats:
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
