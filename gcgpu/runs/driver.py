"""One solve from start to end: checks, set-up, iteration, solution."""

from __future__ import annotations

import contextlib
import warnings
import zlib
from typing import Protocol

import numpy as np

from ..arrays import Flags, Floats, Integers
from ..backends.namespaces import Backend
from ..backends.team import Team
from ..compatibility import check_total_curvature
from ..errors import ConvergenceError
from ..geometry.cloud import read_cloud
from ..geometry.region import region_of
from ..io.checkpoint import Checkpoint, check_path
from ..problem import Problem, ScaledProblem, sample
from ..solution import Solution
from ..solvers.loop import Solver, iterate
from . import memory
from .fingerprint import fingerprint
from .monitor import Monitor
from .options import Options
from .wide_stencil import Settings, Start, WideStencilRun, fitted_lattice, interpolant


class Run(Protocol):
    """A scheme, set up for a problem. All is in local units, and `points` has the interior nodes first."""

    points: Floats
    interior_count: int
    default_iterations: int

    @property
    def solver(self) -> Solver: ...

    def state(self) -> Floats: ...

    def restore(self, state: Floats, iteration: int) -> None: ...

    def result(self) -> tuple[Floats, Flags, Integers | None]:
        """The heights, which nodes are detached, and the polyhedron's faces if the scheme has any."""


def run_solve(original: Problem, options: Options, backend: Backend, team: Team, progress: bool) -> Solution:
    with team.together():
        problem = ScaledProblem(original)
        h, cloud = _choose_nodes(problem, options, backend, team)
    _require_same_call(problem, options, h, cloud, team)
    monitor = Monitor(team, options.tol, options.callback)
    with contextlib.ExitStack() as stack:
        if options.checkpoint is not None:
            check_path(options.checkpoint, team)
            stack.enter_context(monitor.catching_signals())
        run = _set_up(
            Settings(problem, backend, team, h, cloud, options.directions, options.solver, options.tol), options
        )
        if options.checkpoint is not None:
            method = {name: str(getattr(options, name)) for name in ("scheme", "solver", "directions")}
            identity = fingerprint(problem, run.points, run.interior_count, team) | method
            checkpoint = Checkpoint(options.checkpoint, identity, team)
            monitor.save_to(checkpoint, options.checkpoint_every or 0, run.state)
            if saved := checkpoint.load(len(run.state())):
                run.restore(*saved[:2])
                monitor.history += saved[2]
        if progress and team.rank == 0:
            stack.enter_context(monitor.showing(options.solver))
        if not monitor.history and isinstance(run, WideStencilRun):
            run.begin()

        failure = None
        if not (monitor.history and monitor.history[-1].distance <= options.tol):
            failure = iterate(
                run.solver, options.tol, options.max_iterations or run.default_iterations, monitor.observe
            )
            monitor.save()

    points, inner = problem.region.to_user(run.points), run.interior_count
    heights, detached, triangles = run.result()
    with team.together():
        values, boundary = problem.to_user_heights(heights), sample(original, "boundary", points[inner:])
    # The change of units must not move a node off g, or above it.
    is_on_g = heights[inner:] >= problem.to_local_heights(boundary)
    values[inner:] = np.where(is_on_g, boundary, np.minimum(values[inner:], boundary))
    solution = Solution(
        points=points,
        values=values,
        on_boundary=np.arange(len(points)) >= inner,
        converged=failure is None,
        iterations=run.solver.iteration,
        history=monitor.history,
        domain=original.domain,
        h=h * problem.region.scale,
        scheme=options.scheme,
        solver=options.solver,
        boundary_data=boundary,
        on_lattice=cloud is None,
        detached=detached,
        triangles=triangles,
        team=team,
    )
    if failure is not None:
        raise ConvergenceError(f"the solve did not converge: {failure}", solution)
    return solution


def _choose_nodes(
    problem: ScaledProblem, options: Options, backend: Backend, team: Team
) -> tuple[float, Floats | None]:
    """The local h and the user's cloud, once it is clear that they fit and that the problem has a solution."""
    region = problem.region
    cloud = None if options.points is None else read_cloud(region, options.points)
    count = 0 if cloud is None else len(cloud)
    h = options.h / region.scale if options.h else float(np.sqrt(region.volume / count))
    if cloud is None and h > region.radius:
        raise ValueError(
            f"h = {options.h:g} is too coarse for a domain of diameter {2 * region.radius * region.scale:.4g}. "
            "Choose an h below half the domain's width"
        )

    def bytes_at(spacing: float) -> float:
        if options.scheme == "geometric":
            return memory.geometric_bytes(count or memory.count_nodes(region, spacing), backend.fused)
        return memory.wide_stencil_bytes(region, spacing, options.directions, options.solver, backend.fused, count)

    memory.check_memory(bytes_at, region, h, backend, team, divisible=options.scheme != "geometric")
    caution = check_total_curvature(problem, count or memory.count_nodes(region, h))
    if caution and team.rank == 0:
        warnings.warn(caution, stacklevel=4)
    return h, cloud


def _require_same_call(problem: ScaledProblem, options: Options, h: float, cloud: Floats | None, team: Team) -> None:
    """Ranks that disagree would wait for each other for ever, or worse, agree on a wrong answer."""
    names = ("solver", "tol", "max_iterations", "directions")
    mine = {name: getattr(options, name) for name in names} | {
        "h": h,
        "problem": (f"{problem.region.volume:.9g}", problem.region.scale, problem.level),
        "points": None if cloud is None else zlib.crc32(cloud.tobytes()),
        "initial": options.initial is None,
        "checkpoint": options.checkpoint is None,
    }
    calls = team.share(mine)
    if differing := [name for name in mine if any(call[name] != mine[name] for call in calls)]:
        raise ValueError(f"all ranks must make the same call to solve, but they differ in {', '.join(differing)}")


def _set_up(settings: Settings, options: Options) -> Run:
    start = None if options.initial is None else _start_from(options.initial, settings.problem, settings.team)
    if options.scheme == "wide-stencil":
        return WideStencilRun(settings, start)
    from .geometric import GeometricRun

    return GeometricRun(
        settings.problem, settings.backend, h=settings.h, cloud=settings.cloud, tol=settings.tol, start=start
    )


def _start_from(initial: Solution, problem: ScaledProblem, team: Team) -> Start:
    """The initial solution as a function of local points. One that is spread over the ranks stays so."""
    region = problem.region
    if initial._team.size == 1:
        return lambda points: problem.to_local_heights(initial(region.to_user(points)))
    if not initial._on_lattice or initial._team.size != team.size:
        raise ValueError(
            "initial is spread over other ranks, or on a point cloud. Gather it, and give every rank a copy"
        )
    theirs = region_of(initial.domain)
    lattice = fitted_lattice(theirs, initial.h / theirs.scale)
    heights = interpolant(lattice, problem.to_local_heights(initial.values[~initial.on_boundary]), team)
    return lambda points: heights(theirs.to_local(region.to_user(points)))
