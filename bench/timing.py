"""What the benchmarks share: paired timing, fresh processes, and tables."""

from __future__ import annotations

import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turn(works: Sequence[Callable[[], float]], rounds: int) -> list[list[float]]:
    """Each work's measurements. They take turns, so that a machine's drift falls on all of them alike."""
    return [list(column) for column in zip(*([work() for work in works] for _ in range(rounds)), strict=True)]


def ratio(slow: Sequence[float], fast: Sequence[float]) -> float:
    """The median of the ratios within each round."""
    return statistics.median(a / b for a, b in zip(slow, fast, strict=True))


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def in_fresh_process(
    function: Callable[..., Any], *arguments: Any, launcher: Sequence[str] = (), **variables: str
) -> Any:
    """The result of a module's function, run where no earlier work has raised the peak of memory."""
    module = sys.modules[function.__module__].__spec__.name
    code = f"import json, {module} as m; r = m.{function.__name__}(*{arguments!r}); r is None or print(json.dumps(r))"
    return json.loads(subprocess.check_output([*launcher, sys.executable, "-c", code], env=os.environ | variables))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))
