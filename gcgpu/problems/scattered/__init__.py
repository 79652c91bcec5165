"""Interpolation of measured values, over a domain or along its boundary.

Inside the samples' hull, and away from its slivers, the interpolant is that of SciPy's `LinearNDInterpolator`.
That class is not used, for reasons that `python -m bench.samples --scipy --million` measures:

- It gives NaN beyond the hull, and a solve asks for values right up to the boundary of the domain. Filling those in
  from the nearest sample would make the field jump, where `Sites` continues it.
- It interpolates along the slivers of the hull, between distant samples. On random samples its largest error is 2 to
  16 times ours.
- It takes tens of times as long on a 3D grid, whose triangulation has flat tetrahedra.
- It triangulates all the samples first. For a million, its first values come ten times later.

It is faster to set up for up to 10⁵ samples in 2D, by less than a second, and faster in later calls on graded grids and
on sets too large for `DelaunayMesh`. SciPy's radial basis functions go on beyond the hull, but overshoot, which would
make a curvature negative beside a flat part. None of its interpolators follows a domain's boundary. In 1D,
`numpy.interp` does the work. The hulls and k-d trees are SciPy's.
"""
