"""Aggregation multigrid for M-matrices, as a preconditioner. docs/wide-stencil.md#multigrid describes it.

`aggregation` groups the rows, `coarsening` forms the coarse matrix of those groups, and `cycle` joins the levels. An
unsymmetric matrix needs the row `scaling` too, and a wide stencil in the plane the `bilinear` coarse space.
"""
