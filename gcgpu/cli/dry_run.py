"""`solve --dry-run`: the checks that come before a solve, and what it would need."""

from dataclasses import fields, replace

from ..backends.namespaces import select_backend
from ..errors import warn
from ..geometry.region import UNIT_BALL_VOLUME
from ..problems.compatibility import check_total_curvature
from ..problems.problem import ScaledProblem
from ..results.display import show_bytes, show_spacing
from ..runs.checkpoint import check_path
from ..runs.checks import planned_task
from ..runs.memory import check_memory
from ..runs.options import Options
from ..solve import schemes
from .arguments import Job
from .console import Console
from .summary import Summary


def dry_run(job: Job, console: Console, as_json: bool) -> None:
    comm, region = console.comm, job.problem.domain.region
    options = Options(**{field.name: job.option(field.name) for field in fields(Options)})
    with comm.together():
        options.check(job.problem, schemes())
        backend = select_backend(job.option("backend"), job.option("device"), job.option("fused"), comm.local_rank)
        scheme, task = schemes()[options.scheme], planned_task(ScaledProblem(job.problem), options, backend, comm)
        need = scheme.bytes_needed(task) / comm.size
        total, caution = check_total_curvature(task.problem, task.node_count)
    task = replace(task, backend=backend.shared_by(comm.allgather))
    if caution:
        warn(caution)
    if options.checkpoint is not None:
        check_path(options.checkpoint, comm)

    summary, nodes, h = Summary(job, comm), round(task.node_count), task.h * region.scale
    limit, share = UNIT_BALL_VOLUME[region.dimension], round(nodes / comm.size)
    each = f", {share:,} on each rank" * (comm.size > 1)
    first = " at first, and then as many as the tolerance takes" * options.refines
    summary.add(
        "nodes", f"about {nodes:,} inside{each}{first}; h = {show_spacing(h)}", nodes=nodes, nodes_per_rank=share, h=h
    )
    summary.add(
        "memory",
        f"about {show_bytes(need)}" + " on each rank" * (comm.size > 1) + " at first" * options.refines,
        bytes_per_rank=round(need),
    )
    summary.add("curvature", f"{total:.4g} in total, {total / limit:.1%} of the limit", total_curvature=total)
    summary.show(console, as_json)
    with comm.together():
        check_memory(scheme.bytes_needed, task)  # last, so that a grid too large still shows what it would need
