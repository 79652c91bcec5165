"""Refinement to a tolerance: solve, estimate, mark, split. See docs/method.md#refinement."""
