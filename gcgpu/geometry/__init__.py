"""Domains and nodes: NumPy and SciPy on the host, once for each solve."""
