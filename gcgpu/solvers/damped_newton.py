"""Newton's method for the geometric scheme, damped so that every node with mass stays a vertex.

The equations say that u minimises a convex energy subject to u ≤ g. Each step minimises its quadratic model under that
bound, and is shortened until the energy falls. The damping follows Kitagawa, Mérigot and Thibert (2019).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from ..arrays import Array
from .krylov import solve_linear
from .loop import Progress, Stalled
from .sparse import Matrix

if TYPE_CHECKING:
    from ..schemes.geometric import GeometricScheme, Surface

_GROWTH = 5.0  # a step aims for at most this many times a node's curvature, beyond which linearising misleads
_DENT = 1e-3
_MOST_GROWTH = 1e6
_FARTHEST = 0.1
_KEPT = 0.1  # the share of its curvature, or of its mass, that a node must keep
_BLEND = 0.25
_SHORTEST = 1e-9
_ENERGY_NOISE = 1e-10
_HEIGHT_NOISE = 1e-14
_PATIENCE = 15  # steps without progress, once round-off could be the cause
_REDUCTION = 1e-2


class DampedNewton:
    """`start` is called when the first surface is needed. Distances are in units of `radius`."""

    def __init__(self, scheme: GeometricScheme, start: Callable[[], Surface], radius: float, tol: float) -> None:
        self.iteration = 0
        self._scheme, self._start, self._radius, self._tol = scheme, start, radius, tol
        self._backend, self._xp = scheme.backend, scheme.backend.xp
        self._massless = scheme.masses == 0
        self._surface: Surface | None = None
        self._held: Array | None = None
        self._length, self._growth = 1.0, _GROWTH
        self._nearest, self._idle = math.inf, 0

    @property
    def surface(self) -> Surface:
        if self._surface is None:
            self._surface = self._start()
        return self._surface

    def restore(self, surface: Surface, iteration: int) -> None:
        self._surface, self.iteration, self._held = surface, iteration, None

    def advance(self, limit: int) -> Progress:
        xp, masses, measure = self._xp, self._scheme.masses, self.surface.measure
        reach = xp.clip(measure.curvature, min=0.0) + _DENT / masses.shape[0] * measure.laplacian.diagonal
        target = xp.minimum(masses, self._growth * reach + 1e-9 * masses)
        step, solved = self._newton_step(measure.curvature - target)
        # Near a degenerate solution the steps only halve. And a step towards a lowered target covers less of the way.
        shortfall = float(xp.max(masses / xp.where(self._massless, 1.0, target)))
        distance = 2 * max(1.0, shortfall) * float(xp.max(xp.abs(step))) / self._radius if solved else math.inf
        moved = self._search(step, target)
        if moved is not None:
            self._surface = moved
        elif not distance <= self._tol:
            raise Stalled("no Newton step keeps the surface convex, as round-off hides the curvature. Raise tol")
        self._idle = self._idle + 1 if self._tol < distance and self._nearest / 2 < distance < 1e-7 else 0
        self._nearest = min(self._nearest, distance)
        if self._idle > _PATIENCE:
            raise Stalled("round-off keeps Newton's method from getting any closer. Raise tol")
        self.iteration += 1
        return Progress(self.iteration, self._residual(), distance)

    def _residual(self) -> float:
        xp, scheme, surface = self._xp, self._scheme, self.surface
        stiffness = xp.clip(surface.measure.laplacian.diagonal, min=1e-100)
        rise = xp.minimum((surface.measure.curvature - scheme.masses) / stiffness, scheme.ceiling - surface.heights)
        return float(xp.max(xp.where(self._massless, 0.0, xp.abs(rise)))) / self._radius

    def _newton_step(self, surplus: Array) -> tuple[Array, bool]:
        """The step that solves the linearised equations under the bound, and whether its linear solves succeeded.

        After the first round, an M-matrix's active set only shrinks (Hintermüller, Ito and Kunisch, 2002).
        """
        xp, laplacian = self._xp, self.surface.measure.laplacian
        # A node on a vertical wall feels next to nothing of its own height, and would be sent arbitrarily far.
        heights = self.surface.heights
        farthest = _FARTHEST * (self._radius + heights - xp.min(heights))
        laplacian = replace(laplacian, diagonal=xp.maximum(laplacian.diagonal, -surplus / farthest))
        fixed = self._massless | (laplacian.diagonal <= 0)
        room = xp.where(fixed, 0.0, self._scheme.ceiling - heights)
        held = fixed | (surplus >= laplacian.diagonal * room if self._held is None else self._held)
        step, first = xp.zeros_like(room), True
        while True:
            held = self._anchored(held, room)
            step = xp.where(held, room, step)
            rhs = xp.where(held, 0.0, surplus - _times(laplacian, step))
            result = solve_linear(self._without(laplacian, held), rhs, _REDUCTION)
            step = step + xp.where(held, 0.0, result.solution)
            pulled_down = surplus - _times(laplacian, step) < -_HEIGHT_NOISE * laplacian.diagonal
            revised = held & (fixed | ~pulled_down)
            revised = self._anchored(revised | (step > room) if first else revised, room)
            if not bool(xp.any(revised != held if first else held & ~revised)):
                self._held = held & ~fixed
                return xp.minimum(step, room), result.converged
            held, first = revised, False

    def _anchored(self, held: Array, room: Array) -> Array:
        """Some vertex must be held, or any constant could be added to the step."""
        xp = self._xp
        is_vertex = self.surface.measure.laplacian.diagonal > 0
        if bool(xp.any(held & is_vertex)):
            return held
        return held | (is_vertex & (room == xp.min(xp.where(is_vertex, room, xp.inf))))

    def _without(self, matrix: Matrix, held: Array) -> Matrix:
        """The matrix with the held nodes' rows and columns made those of the identity."""
        xp, backend = self._xp, self._backend
        cut = backend.take(held, matrix.columns) | backend.take(held, self.surface.measure.rows)
        diagonal, weights = xp.where(held, 1.0, matrix.diagonal), xp.where(cut, 0.0, matrix.weights)
        return Matrix.from_runs(backend, diagonal, matrix.starts, matrix.columns, weights, matrix.halo)

    def _search(self, step: Array, target: Array) -> Surface | None:
        xp, old = self._xp, self.surface
        least = xp.where(self._massless, -xp.inf, _KEPT * xp.minimum(old.measure.curvature, target))
        length = min(1.0, 4 * self._length)
        while length >= _SHORTEST:
            new = old.moved_to(old.heights + length * step)
            is_sound = new.is_complete and bool(xp.all(new.measure.curvature >= least))
            if not is_sound:
                # The hull is convex and the old surface strictly so, so a few lost vertices need not halt the rest.
                new = old.moved_to((1 - _BLEND) * new.heights + _BLEND * old.heights)
            if new.is_complete:
                change = xp.where(self._massless, 0.0, new.heights - old.heights)
                expected = float(xp.sum((target - old.measure.curvature) * change))
                gain = new.measure.energy - old.measure.energy + float(xp.sum(target * change))
                if gain <= 0.1 * expected + _ENERGY_NOISE * (1 + abs(old.measure.energy)):
                    self._length = length
                    self._growth = min(_GROWTH * self._growth, _MOST_GROWTH) if is_sound and length == 1 else _GROWTH
                    return new
            length /= 2
        return None


def _times(matrix: Matrix, vector: Array) -> Array:
    product = matrix.vector()
    matrix.multiply(vector, product)
    return product
