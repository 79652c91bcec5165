"""Refuses a grid that cannot fit, before anything is built."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from pathlib import Path

import psutil

from ..backends.namespaces import Backend
from ..backends.team import Team
from ..geometry.region import Region
from ..schemes.directions import Directions
from ..schemes.stencil import boundary_spacing

_BYTES_PER_NODE = {"jacobi": 110, "newton": 720}
_BYTES_PER_BOUNDARY_NODE = 150
_MOST_NODES = (2**31 - 1) // 16  # on one rank: the Jacobian's entries are numbered in 32 bits
_ARRAY_CODE_FACTOR = 3.5


def wide_stencil_bytes(region: Region, h: float, frames: int | None, solver: str, fused: bool, cloud: int) -> float:
    """The peak memory on a grid of spacing h, or on a cloud of that many points."""
    n, nodes = region.dimension, cloud or count_nodes(region, h)
    if nodes > 1e15:  # hopeless, and choosing directions for it would take long
        return nodes * _BYTES_PER_NODE[solver]
    directions = Directions.choose(n, region.radius / h, frames)
    slots = len(directions.vectors) * (4 if n == 2 else 2)
    surface = n * region.volume / float((region.upper - region.lower).min() / 2)
    layer = cloud or nodes * min(1, directions.reach * h * surface / region.volume)
    total = nodes * _BYTES_PER_NODE[solver] + layer * slots * (100 if cloud else 16 if n == 2 else 30)
    if n == 2:
        total += region.outline.length / boundary_spacing(region, h) * _BYTES_PER_BOUNDARY_NODE
    return total if fused else _ARRAY_CODE_FACTOR * total + nodes * directions.frames.size * 24


def geometric_bytes(nodes: float, fused: bool) -> float:
    return nodes * (1300 if fused else 2400)


def count_nodes(region: Region, h: float) -> float:
    return region.volume / max(h, 1e-90) ** region.dimension


def check_memory(
    bytes_at: Callable[[float], float], region: Region, h: float, backend: Backend, team: Team, *, divisible: bool
) -> None:
    """`bytes_at` estimates the whole solve's memory from h. It is `divisible` if more ranks could share it."""
    need = bytes_at(h)
    room, place = _free_on_host() / team.local_size, "memory"
    if (on_device := backend.free_memory()) is not None:
        room, place = min((3 * room, place), (on_device, "GPU memory"))  # the host then holds only the set-up
    nodes = count_nodes(region, h)
    if nodes / team.size > _MOST_NODES and need / team.size <= room:
        raise MemoryError(
            f"h = {h * region.scale:g} gives about {nodes:.3g} nodes, but a rank can number only {_MOST_NODES:.3g}. "
            f"Use a larger h, or {math.ceil(nodes / _MOST_NODES)} ranks"
        )
    if need / team.size <= room:
        return
    fitting = h
    while bytes_at(fitting) / team.size > 0.9 * room and fitting < region.radius:
        fitting *= 1.1 if bytes_at(fitting) < 1e3 * room * team.size else 4
    remedies = [
        f"Use h = {1.05 * fitting * region.scale:.2g} or more" if fitting < region.radius else "Use fewer nodes"
    ]
    if divisible:
        remedies.append(f"or {math.ceil(max(need / room, nodes / _MOST_NODES)):,} ranks with that much each")
    raise MemoryError(
        f"h = {h * region.scale:g} gives about {nodes:.3g} nodes, "
        f"which need about {need / 1e9:,.3g} GB, but {room / 1e9:.3g} GB of {place} is free"
        f"{' to each rank' if team.size > 1 else ''}. {', '.join(remedies)}"
    )


def _free_on_host() -> float:
    """What the machine has free, within the limits of a container, a scheduler's job, or ulimit."""
    process, rooms = psutil.Process(), [psutil.virtual_memory().available]
    with contextlib.suppress(AttributeError):
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            rooms.append(limit - process.memory_info().vms)
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError, ValueError):
                    limit = int(Path(f"/sys/fs/cgroup/{controllers}/{folder}/{name}").read_text())
                    rooms.append(limit - process.memory_info().rss)
    return max(1, min(rooms))
