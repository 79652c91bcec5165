"""The old paths of modules that have moved. A pickle names each class by its module, so these must still import."""

import importlib
import sys

_PRESENT_PATHS = {
    "gcgpu.problem": "gcgpu.problems.problem",
    "gcgpu.samples": "gcgpu.problems.samples",
    "gcgpu.scattered": "gcgpu.problems.scattered",
    "gcgpu.scattered.interior": "gcgpu.problems.scattered.interior",
    "gcgpu.scattered.sites": "gcgpu.problems.scattered.sites",
}


def register_old_paths() -> None:
    for old, present in _PRESENT_PATHS.items():
        sys.modules[old] = importlib.import_module(present)
