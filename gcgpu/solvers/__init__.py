"""Iterations that solve discrete equations, and know nothing of geometry."""
