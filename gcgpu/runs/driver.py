"""One solve from start to end: checks, set-up, iteration, solution."""

from __future__ import annotations

import contextlib
from typing import Protocol

import numpy as np

from ..arrays import Flags, Floats, Integers
from ..backends.namespaces import Backend
from ..backends.team import Team
from ..errors import ConvergenceError
from ..geometry.region import region_of
from ..io.checkpoint import Checkpoint, check_path
from ..io.files import PathLike
from ..problem import Problem, ScaledProblem, sample
from ..solution import Solution
from ..solvers.loop import Solver, iterate
from . import checks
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
        h, cloud, total = checks.choose_nodes(problem, options, backend, team)
    checks.require_same_call(problem, options, h, cloud, total, team)
    settings = Settings(problem, backend, team, h, cloud, options.directions, options.solver, options.tol)
    monitor = Monitor(team, options.tol, options.callback)
    with contextlib.ExitStack() as stack:
        if options.checkpoint is not None:
            check_path(options.checkpoint, team)
            stack.enter_context(monitor.catching_signals())
        run = _set_up(settings, options)
        if isinstance(run, WideStencilRun):
            checks.warn_if_unresolved(problem, run.points[: run.interior_count], cloud, total, team)
        if options.checkpoint is not None:
            _resume(options.checkpoint, run, settings, options, monitor)
        if progress and team.rank == 0:
            stack.enter_context(monitor.showing(options.solver))
        if not monitor.history and isinstance(run, WideStencilRun):
            run.begin()
        limit = options.max_iterations or run.default_iterations
        if monitor.history and monitor.history[-1].distance <= options.tol:
            limit += run.default_iterations  # a finished checkpoint is confirmed, and never taken on trust
        failure = iterate(run.solver, options.tol, limit, monitor.observe)
        monitor.save()

    solution = _solution_of(run, settings, options, monitor, converged=failure is None)
    if failure is not None:
        raise ConvergenceError(f"the solve did not converge: {failure}", solution)
    return solution


def _resume(path: PathLike, run: Run, settings: Settings, options: Options, monitor: Monitor) -> None:
    """Have the monitor save to the checkpoint, and go on from it if it exists."""
    identity = fingerprint(settings.problem, run.points, run.interior_count, settings.cloud, settings.team)
    identity |= {name: str(getattr(options, name)) for name in ("scheme", "solver", "directions")}
    checkpoint = Checkpoint(path, identity, settings.team)
    monitor.save_to(checkpoint, options.checkpoint_every or 0, run.state)
    if saved := checkpoint.load(len(run.state())):
        state, iteration, history = saved
        run.restore(state, iteration)
        monitor.history += history


def _solution_of(run: Run, settings: Settings, options: Options, monitor: Monitor, converged: bool) -> Solution:
    problem, original, team = settings.problem, settings.problem.original, settings.team
    points, inner = problem.region.to_user(run.points), run.interior_count
    heights, detached, triangles = run.result()
    with team.together():
        values, boundary = problem.to_user_heights(heights), sample(original, "boundary", points[inner:])
    # The change of units must not move a node off g, or above it.
    is_on_g = heights[inner:] >= problem.to_local_heights(boundary)
    values[inner:] = np.where(is_on_g, boundary, np.minimum(values[inner:], boundary))
    return Solution(
        points=points,
        values=values,
        on_boundary=np.arange(len(points)) >= inner,
        converged=converged,
        iterations=run.solver.iteration,
        history=monitor.history,
        domain=original.domain,
        h=settings.h * problem.region.scale,
        scheme=options.scheme,
        solver=options.solver,
        boundary_data=boundary,
        on_lattice=settings.cloud is None,
        detached=detached,
        triangles=triangles,
        team=team,
    )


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
