"""Sets the wide stencil up for a problem: one rank's nodes, their equations, and a start from coarser grids."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..backends.namespaces import Backend
from ..backends.team import Team
from ..geometry.cloud import spacings
from ..geometry.lattice import Lattice
from ..geometry.region import Region
from ..problem import ScaledProblem
from ..schemes.directions import Directions
from ..schemes.stencil import MARGIN, boundary_spacing, cloud_stencil, lattice_stencil
from ..schemes.wide_stencil import WideStencil
from ..solvers.jacobi import Heights, Jacobi
from ..solvers.loop import iterate
from ..solvers.newton import Newton

Start = Callable[[Floats], Floats]
"""From local points to local heights, with NaN where it has none. All ranks call it together."""

_FEWEST_COARSE_NODES = 1000
_COARSE_TOL = 0.5


@dataclass(frozen=True)
class Settings:
    problem: ScaledProblem
    backend: Backend
    team: Team
    h: float
    cloud: Floats | None
    frames: int | None
    solver: str
    tol: float


class WideStencilRun:
    """One solve, in local units. `points` are the nodes that this rank reports, with the interior ones first."""

    def __init__(self, settings: Settings, start: Start | None) -> None:
        self._settings, self._start = settings, start
        problem, backend, team, h = settings.problem, settings.backend, settings.team, settings.h
        region = problem.region
        directions = Directions.choose(region.dimension, region.radius / h, settings.frames)
        self._places = None
        with team.together():
            if settings.cloud is None:
                lattice = fitted_lattice(region, h)
                starts, finest = team.split(lattice.size), h
                first, last = starts[team.rank : team.rank + 2]
                stencil = lattice_stencil(region, lattice, first, last, directions)
                nodes = interior = lattice.points(first, last)
            else:
                cloud, starts = settings.cloud, team.split(len(settings.cloud))
                first, last = starts[team.rank : team.rank + 2]
                order = np.lexsort((cloud[:, 1], np.floor(cloud[:, 0] / h)))  # ranks get strips, and caches neighbours
                finest = float(np.clip(np.quantile(spacings(cloud), 0.2), h / 16, h))
                rim = region.outline.nodes(boundary_spacing(region, finest))
                stencil = cloud_stencil(region, cloud[order], rim, first, last, directions)
                nodes, interior = cloud[order[first:last]], cloud[first:last]
                self._places = np.argsort(order)[first:last]
            if region.dimension == 2:
                rim = region.outline.share_of_nodes(boundary_spacing(region, finest), team.rank, team.size)
            else:
                rim = _ends_of_rows(region, lattice, first, last)
                rim = np.vstack([rim, region.vertices]) if team.rank == team.size - 1 else rim
            curvature, boundary = problem.curvature(nodes), problem.boundary(stencil.boundary)

        self.points, self.interior_count = np.vstack([interior, rim]), len(interior)
        self._nodes = self.points[: len(nodes)] if nodes is interior else nodes
        self._highest = team.max(boundary.max(initial=-np.inf))
        halo = team.halo(backend, starts, stencil.ghosts)
        with team.together():
            equations = WideStencil(backend, stencil, curvature, halo)
            u = backend.array(np.append(np.full(len(nodes) + halo.count, self._highest), boundary))
        self._heights = Heights(equations, u)
        conditioning = (region.radius / finest) ** 2
        self.solver: Jacobi | Newton = (
            Jacobi(self._heights, region.radius, conditioning)
            if settings.solver == "jacobi"
            else Newton(self._heights, region.radius, conditioning, settings.tol)
        )
        self.default_iterations = self.solver.default_iterations

    def begin(self) -> None:
        """Replace the flat first iterate by the given start, or for Newton's method by a coarser grid's solution."""
        problem = self._settings.problem
        if self._start is not None:  # from far below, Jacobi would take for ever to climb
            floor = problem.boundary_probe.min() - 4 * problem.region.radius
            self.restore(np.fmin(np.maximum(self._start(self._nodes), floor), self._highest), 0)
        elif self._settings.solver == "newton" and (coarse := self._coarse_solution()):
            self.restore(np.fmin(coarse(self._nodes), self._highest), 0)

    def state(self) -> Floats:
        return np.array(self._settings.backend.to_host(self._heights.unknowns))

    def restore(self, state: Floats, iteration: int) -> None:
        self._heights.assign(self._settings.backend.array(state))
        self.solver.iteration = iteration

    def result(self) -> tuple[Floats, np.ndarray, None]:
        """The heights at `points`; that none is detached; and no triangles."""
        settings, values = self._settings, self.state()
        if self._places is not None:
            values = settings.team.fetch(values, self._places)
        with settings.team.together():
            values = np.append(values, settings.problem.boundary(self.points[self.interior_count :]))
        return values, np.zeros(len(values), dtype=bool), None

    def _coarse_solution(self) -> Start | None:
        settings = replace(self._settings, h=2 * self._settings.h, cloud=None, tol=_COARSE_TOL)
        lattice = Lattice.inside(settings.problem.region, settings.h, MARGIN * settings.h)
        if lattice.size < _FEWEST_COARSE_NODES:
            return None
        coarse = WideStencilRun(settings, None)
        coarse.begin()
        iterate(coarse.solver, settings.tol, 20, lambda _: None)  # even an unconverged surface is a good start
        return interpolant(lattice, coarse.state(), settings.team)


def fitted_lattice(region: Region, h: float) -> Lattice:
    lattice = Lattice.inside(region, h, MARGIN * h)
    if lattice.size == 0:
        raise ValueError(
            f"h = {h * region.scale:g} is too coarse for the domain: no node lies more than h/4 inside it. "
            "Choose an h below half the domain's width"
        )
    return lattice


def interpolant(lattice: Lattice, values: Floats, team: Team) -> Start:
    """Multilinear interpolation of values that are spread over the ranks, from those corners that are nodes."""

    def evaluate(points: Floats) -> Floats:
        position = (points - lattice.phase) / lattice.h
        cells = np.floor(position + 1e-9).astype(int)
        fractions = [1 - (position - cells), position - cells]
        total, weight = np.zeros(len(points)), np.zeros(len(points))
        for corner in itertools.product((0, 1), repeat=points.shape[1]):
            numbers = lattice.numbers(cells + corner)
            present = numbers >= 0
            share = (np.prod([fractions[side][:, axis] for axis, side in enumerate(corner)], axis=0) + 1e-30)[present]
            total[present] += share * team.fetch(values, numbers[present])
            weight[present] += share
        return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0)

    return evaluate


def _ends_of_rows(region: Region, lattice: Lattice, first: int, last: int) -> Floats:
    """In 1D and 3D, the boundary nodes that are reported: where the arms along the axes are cut, each place once."""
    if region.dimension == 1:
        return np.empty((0, 1))  # those are the vertices
    cells, steps = lattice.cells(np.arange(first, last)), np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    node, way = np.nonzero(np.column_stack([lattice.numbers(cells + step) < 0 for step in steps]))
    length = region.exit(lattice.positions(cells[node]), steps[way].astype(float))
    # Arms along different axes meet where a point of the lattice lies on the boundary. The first of them reports it.
    sources = lattice.numbers((cells[node] + steps[way])[:, None] - steps) >= 0
    is_first = (np.abs(length / lattice.h - 1) > 1e-9) | (sources.argmax(1) == way)
    return (lattice.positions(cells[node]) + length[:, None] * steps[way])[is_first]
