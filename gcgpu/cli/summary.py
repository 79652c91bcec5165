"""What a command reports: as lines for people, or as one JSON object for programs."""

import json
import math
from typing import Any

import numpy as np

from ..backends.communicator import Communicator
from .arguments import Job, describe_method
from .console import Console


class Summary:
    def __init__(self, job: Job, comm: Communicator) -> None:
        self.lines: list[str] = []
        self.facts: dict[str, Any] = {}
        dimension = job.problem.domain.dimension
        method = {key: job.option(key) for key in ("scheme", "solver", "backend", "device")}
        self.add("problem", f"{job.name} ({dimension}D)", problem=job.name, dimension=dimension)
        self.add("method", describe_method(job, comm), **method, ranks=comm.size)

    def add(self, label: str, text: str, /, **facts: Any) -> None:
        """A line, unless its text is empty, and the facts that it states."""
        self.lines += [f"{label:<10}{text}"] * bool(text)
        self.facts |= facts

    def show(self, console: Console, as_json: bool) -> None:
        console.say(to_json(self.facts) if as_json else "\n".join(self.lines))


def to_json(facts: dict[str, Any]) -> str:
    return json.dumps(_plain(facts), indent=2)


def _plain(value: Any) -> Any:
    """JSON has no NaN, no infinity, and none of NumPy's types."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
