"""Newton's method for the geometric scheme, damped so that every node with mass stays a vertex.

The equations say that u minimises a convex energy subject to u ≤ g. Each step minimises its quadratic model under that
bound, and is shortened until the energy falls. The damping builds on Kitagawa, Mérigot and Thibert (arXiv:1603.05579).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ..arrays import Array
from ..solvers.krylov import solve_linear
from ..solvers.loop import Progress, Stalled
from ..solvers.sparse import Matrix
from .equations import Equations, LowerHull, cut_active

_GROWTH, _MOST_GROWTH = 5.0, 1e6  # of a node's curvature in one step: at first, and after a run of full steps
_DENT = 1e-3  # in units of about h²
_FARTHEST = 0.4  # that a node falls by itself, as a share of the radius plus its height
_SAFE, _REACH = 3e-3, 0.3  # those two, in units of a known sag
_REDUCTION = 1e-3  # asked of each linear solve
_KEPT = 0.1  # the share of its curvature, or of its target, that a node keeps in a sound step
_BLEND = 0.25  # the old surface's share in a step that is not sound
_FAINT = 1e-3  # of a step: a node whose mass makes a smaller dent than this may be hidden for a while
_FLOOR = 1e-8  # the share of its mass below which a long step may not take a node's curvature
_LONG, _SHORTEST = 0.02, 1e-9
_CURVATURE_NOISE, _HEIGHT_NOISE = 2e-15, 1e-14  # of angles and positions, in a large cell; and of the heights
_NEAR = 1e-6  # a distance at which a lack of progress is put down to round-off
_FLAT = 100  # distances are over this many reliefs where that is less than the radius, so that flat surfaces converge
_STAGNANT, _PATIENCE = 5, 15  # steps


@dataclass(frozen=True)
class Start:
    surface: LowerHull
    active: Array | None = None
    """A guess at which nodes touch g in the solution."""


class DampedNewton:
    """`starts` are drawn only when needed: one to begin with, and another whenever the solver is stuck far away.

    `sag` is about how far a node of the first start is from its place among its neighbours, where that is known.
    """

    def __init__(
        self, equations: Equations, starts: Iterator[Start], radius: float, tol: float, sag: float = math.inf
    ) -> None:
        self.iteration, self.tol = 0, tol
        self._equations, self._starts, self._radius = equations, starts, radius
        self._sag = sag
        self.unit = min(radius, _FLAT * equations.relief)
        self._backend, self._xp = equations.backend, equations.backend.xp
        self._surface: LowerHull | None = None

    @property
    def surface(self) -> LowerHull:
        return self._surface or self.begin(next(self._starts))

    def begin(self, start: Start) -> LowerHull:
        self._surface, self._active, self._massless = start.surface, start.active, self._equations.massless
        self._length, self._growth = 1.0, _GROWTH
        self._nearest, self._since_best, self._idle = math.inf, 0, 0
        self._last_target: Array | None = None
        # The depth below its neighbours that each node's mass asks for, and that last tried at a hidden node.
        self._dents = self._tried = self._xp.zeros_like(start.surface.heights)
        heights = self._xp.where(self._massless, 0.0, self._xp.abs(start.surface.heights))
        self._tallest, self._lowest = self._equations.maxima(heights, -start.surface.heights)
        self._lowest *= -1
        return start.surface

    def advance(self, limit: int) -> Progress:
        self._massless = self._equations.massless | self.surface.is_hidden
        xp, masses = self._xp, self._masses()
        target = self._target(masses)
        if self._since_best > _STAGNANT:  # a target that keeps falling back lets the steps go round in a circle
            target = xp.maximum(target, xp.minimum(self._last_target, masses))
        self._last_target = target
        step, is_solved = self._newton_step(self.surface.curvature - target)
        self._dents = xp.where(self._massless, self._dents, masses / xp.clip(self.surface.diagonal, min=1e-100))
        has_moved = self._move(step, target)
        # Near a degenerate solution the steps only halve, and one towards a lowered target covers less of the way.
        heights, ratio = self.surface.heights, masses / xp.where(self._massless, 1.0, target)
        shortfall, longest, residual, self._tallest, depth = self._equations.maxima(
            ratio,
            xp.abs(step) + xp.where(self.surface.is_hidden & (self._tried < self._dents), 10 * self._dents, 0.0),
            self._residuals(masses),
            xp.where(self._massless, 0.0, xp.abs(heights)),
            -heights,
        )
        self._lowest = -depth
        distance = 2 * max(1.0, shortfall) * longest / self.unit if is_solved else math.inf
        if distance <= self.tol:
            distance = max(distance, self._check())

        is_idle = not is_solved or self._length < _LONG or self._nearest / 2 < distance < _NEAR
        self._since_best = 0 if distance < 0.9 * self._nearest else self._since_best + 1
        self._nearest, self._idle = min(self._nearest, distance), self._idle + 1 if is_idle else 0
        if not distance <= self.tol and (not has_moved or self._idle > _PATIENCE):
            if self._nearest < _NEAR:
                raise Stalled("round-off keeps Newton's method from getting any closer. Raise tol")
            if (start := next(self._starts, None)) is None:
                raise Stalled(
                    "Newton's method is stuck. Check for boundary heights that are enormous for the domain's size, "
                    "or try another h"
                )
            self._sag = math.inf
            self.begin(start)
        self.iteration += 1
        return Progress(self.iteration, residual / self._radius, distance)

    def sensitivity(self) -> float:
        """The most that a height falls, to first order, for each share by which all the masses grow."""
        xp, laplacian = self._xp, self.surface.laplacian(self.surface.diagonal)
        active = self._massless | (laplacian.diagonal <= 0)
        active = active if self._active is None else active | self._active
        fall = solve_linear(
            self._without(laplacian, active), xp.where(active, 0.0, self._equations.masses), 0.1
        ).solution
        return self._equations.maxima(xp.where(active, 0.0, xp.abs(fall)))[0]

    def _check(self) -> float:
        """How far wrong rings could have put any node. A ring that is wrong is mended, so that the solve can go on."""
        xp, old = self._xp, self.surface
        self._surface, tiles = old.checked()
        if not tiles:
            raise Stalled("the cells of slopes overlap, so the nodes' rings of neighbours are wrong. Try another h")
        change = xp.abs(self.surface.curvature - old.curvature) / xp.clip(old.diagonal, min=1e-300)
        return self._equations.maxima(xp.where(self._massless, 0.0, change))[0] / self.unit

    def _noise(self) -> Array:
        """The least curvature that stands clear of round-off at each node."""
        xp, surface = self._xp, self.surface
        in_large = xp.where(surface.is_large, _CURVATURE_NOISE * (1 + surface.diagonal / 2), 0.0)
        return _HEIGHT_NOISE * self._tallest * surface.diagonal + in_large

    def _masses(self) -> Array:
        """The masses, raised where they would dent the surface by no more than round-off, so that none is hidden."""
        xp, masses, noise = self._xp, self._equations.masses, self._noise()
        least = xp.minimum(xp.maximum(self.surface.curvature, noise), 4 * noise)
        return xp.where(self._massless, 0.0, xp.maximum(masses, least))

    def _target(self, masses: Array) -> Array:
        """The masses, lowered where the curvature is so much less that linearising would overshoot wildly."""
        xp, surface = self._xp, self.surface
        # A small dent is always safe, and it gives a thin cell far more volume than it has.
        partition = surface.adjacency.partition
        dent = (
            _SAFE * self._sag
            if self._sag < math.inf
            else _DENT * float(partition.ranges[-1]) ** (-2 / partition.dimension)
        )
        reach = xp.clip(surface.curvature, min=0.0) + dent * surface.diagonal
        return xp.minimum(masses, self._growth * reach + 1e-9 * masses)

    def _residuals(self, masses: Array) -> Array:
        xp, surface = self._xp, self.surface
        surplus, room = surface.curvature - masses, self._equations.obstacle - surface.heights
        rise = xp.minimum(surplus / xp.clip(self._stiffness(surplus), min=1e-100), room)
        return xp.where(self._massless, 0.0, xp.abs(rise))

    def _stiffness(self, surplus: Array) -> Array:
        """The Jacobian's diagonal, but enough to keep a node on a vertical wall from falling arbitrarily far."""
        farthest = _FARTHEST * (self._radius + self._xp.clip(self.surface.heights - self._lowest, min=0.0))
        return self._xp.maximum(self.surface.diagonal, -surplus / self._xp.clip(farthest, max=_REACH * self._sag))

    def _newton_step(self, surplus: Array) -> tuple[Array, bool]:
        """The step that solves the linearised equations under the bound, and whether its linear solve succeeded.

        After the first round, an M-matrix's set of held nodes only shrinks.
        """
        xp, laplacian = self._xp, self.surface.laplacian(self._stiffness(surplus))
        fixed = self._massless | (laplacian.diagonal <= 0)
        room = xp.where(fixed, 0.0, self._equations.obstacle - self.surface.heights)
        active = fixed | (surplus >= laplacian.diagonal * room if self._active is None else self._active)
        active, step, is_first = self._anchored(active, active, room)[0], xp.zeros_like(room), True
        while True:
            step = xp.where(active, room, step)
            rhs = xp.where(active, 0.0, surplus - _times(laplacian, step))
            result = solve_linear(self._without(laplacian, active), rhs, _REDUCTION)
            step = step + xp.where(active, 0.0, result.solution)
            is_pulled_down = surplus - _times(laplacian, step) < -self._noise()
            revised = active & (fixed | ~is_pulled_down)
            revised, has_gained, has_lost = self._anchored(
                revised | (step > room) if is_first else revised, active, room
            )
            if not (has_lost or (has_gained and is_first)):
                self._active = active & ~fixed
                return xp.minimum(step, room), result.converged
            active, is_first = revised, False

    def _anchored(self, active: Array, before: Array, room: Array) -> tuple[Array, bool, bool]:
        """The held nodes, and whether any have come and any gone. One must be a vertex, to anchor the step."""
        xp, is_vertex = self._xp, self.surface.diagonal > 0
        nearness = xp.where(is_vertex, -room, -xp.inf)
        has_anchor, nearest, gained, lost = self._equations.maxima(
            active & is_vertex, nearness, active & ~before, before & ~active
        )
        if has_anchor > 0 or nearest == -math.inf:
            return active, gained > 0, lost > 0
        return self._anchored(active | (nearness >= nearest), before, room)

    def _without(self, matrix: Matrix, active: Array) -> Matrix:
        """The matrix with the held nodes' rows and columns made those of the identity."""
        xp = self._xp
        weights = cut_active(matrix, self.surface.adjacency.with_ghosts(xp.astype(active, xp.float64)))
        diagonal = xp.where(active, 1.0, matrix.diagonal)
        return Matrix.from_runs(self._backend, diagonal, matrix.starts, matrix.columns, weights, matrix.halo)

    def _move(self, step: Array, target: Array) -> bool:
        """Take as much of the step as keeps every vertex and lowers the energy, and say whether any would."""
        xp, old, noise = self._xp, self.surface, self._noise()
        is_lost, longest = old.is_hidden, self._equations.maxima(xp.abs(step))[0]
        is_faint = is_lost | (self._dents <= _FAINT * longest) | (self._equations.masses <= 4 * noise)
        sound = xp.where(self._massless, -xp.inf, _KEPT * xp.minimum(old.curvature, target))
        floor = xp.minimum(old.curvature / 2, _FLOOR * self._equations.masses) - noise
        floor = xp.where(self._massless | is_faint, -xp.inf, floor)
        step = xp.where(is_lost, longest, step)

        def judge(new: LowerHull, least: Array, may_hide: Array) -> tuple[bool, bool, bool, bool]:
            """Whether it is refused, whether any node is hidden, whether one starves, and whether the energy fell."""
            change = xp.where(self._massless, 0.0, new.heights - old.heights)
            slopes = ((target - each.curvature) * change for each in (old, new))  # of the energy, along the step
            total, refused, hidden, starved, before, after, blur = self._equations.sums(
                new.curvature,
                new.is_hidden & ~may_hide,
                new.is_hidden,
                ~(new.curvature >= least),
                *slopes,
                noise * xp.abs(change),
            )
            is_refused = refused > 0 or not self._equations.is_tiling(total)
            return is_refused, hidden > 0, starved > 0, (before + after) / 2 <= before / 10 + blur

        length = min(1.0, 4 * self._length)
        while length >= _SHORTEST:
            new = old.moved_to(old.heights + length * step)
            is_refused, hides, starves, is_downhill = judge(new, sound, is_lost)
            if not (is_sound := not (is_refused or starves)):
                # The hull is convex and the old surface strictly so. Their blend has every vertex again, so that a few
                # nodes in trouble do not hold back the rest.
                new = new.moved_to((1 - _BLEND) * (new.hull() if hides else new.heights) + _BLEND * old.heights)
                is_refused, hides, starves, is_downhill = judge(new, floor, is_faint | (length < _LONG / 4))
            if is_downhill and not is_refused and not (starves and length > _LONG):
                if hides:  # Such a node sits out the steps until a dent gives it a cell.
                    depths = xp.minimum(self._dents, xp.clip(10 * self._tried, min=_FAINT * longest))
                    self._tried = xp.where(new.is_hidden, depths, 0.0)
                    least = 2 * _HEIGHT_NOISE * self._tallest * xp.astype(new.is_hidden, xp.float64)
                    new = new.moved_to(new.hull() - self._tried / 4 - least)
                self._surface, self._length = new, length
                self._growth = min(_GROWTH * self._growth, _MOST_GROWTH) if is_sound and length == 1 else _GROWTH
                return True
            length /= 2
        return False


def _times(matrix: Matrix, vector: Array) -> Array:
    product = matrix.backend.empty(matrix.count)
    matrix.multiply(matrix.backend.xp.concat([vector, matrix.backend.zeros(matrix.halo.count)]), product)
    return product
