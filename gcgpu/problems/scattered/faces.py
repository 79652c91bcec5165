"""Heights on a polyhedron that has one at every vertex: linear on triangles, none of which crosses an edge."""

import numpy as np

from ...arrays import Floats, Integers
from ...geometry.meshing.walk import walk
from ...geometry.region import Region

_BULGE = 1e-5  # far above Qhull's round-off, and far below the angle at any edge that matters
_TOLERANCE = 1e-12  # the round-off in a barycentric coordinate


class Faces:
    """Each face bulges a little, so that the samples' hull is made of the faces' own Delaunay triangles."""

    def __init__(self, region: Region, points: Floats, values: Floats) -> None:
        from scipy.spatial import ConvexHull, KDTree

        self._region, self._values = region, values
        spokes = region.onto_boundary(region.to_local(points)) - region.centre
        hull = ConvexHull(spokes / (1 + _BULGE * (spokes**2).sum(1, keepdims=True)))
        self._triangles, self._neighbours = hull.simplices, hull.neighbors
        self._inverses = np.linalg.pinv(spokes[hull.simplices])
        self._tree = KDTree(spokes[hull.simplices].mean(1))

    def __call__(self, points: Floats) -> Floats:
        rays = self._region.to_local(points) - self._region.centre
        starts = self._tree.query(rays)[1]
        triangles, weights = walk(rays, starts, self._neighbours, self._coordinates, _TOLERANCE)
        weights = weights.clip(min=1e-300)
        corners = self._values[self._triangles[triangles]]
        return corners[:, 0] + (weights * (corners - corners[:, :1])).sum(1) / weights.sum(1)

    def _coordinates(self, rays: Floats, triangles: Integers) -> Floats:
        """Each ray as a combination of the spokes to a triangle's corners, scaled so that the sizes add up to 1."""
        weights = np.einsum("qa,qak->qk", rays, self._inverses.take(triangles, axis=0))
        return weights / np.einsum("qk->q", np.abs(weights)).clip(min=1e-300)[:, None]
