"""Values scattered over a domain, and whether they cover it."""

import warnings
from functools import cached_property

import numpy as np

from ...arrays import Floats, show_point
from ...geometry.region import Region
from .delaunay_mesh import DelaunayMesh
from .sites import Sites

_PROBES = 4096
_FEW = 10  # samples, below which there is no telling whether they are random


class Interior:
    """The piecewise linear interpolant. A place's *gap* is its distance to the nearest sample."""

    def __init__(self, points: Floats, values: Floats, name: str) -> None:
        self.points, self.values, self.name = points, values[:, None], name
        lower, upper = points.min(0), points.max(0)
        self.origin, self.scale = (lower + upper) / 2, float((upper - lower).max()) or 1.0
        local = self._to_local(points)
        self.planes, facets = _hull(local, name)
        probes, volume = _fill(facets)
        self.sites = Sites(local, (volume / len(points)) ** (1 / points.shape[1]))
        self.gaps = self.scale * self.sites.nearest(probes)[0]
        self.reach = 3 * float(self.gaps.max())

    def __call__(self, points: Floats) -> Floats:
        if points.shape[1] == 1:
            return np.interp(points[:, 0], self.points[:, 0], self.values[:, 0])  # the samples come sorted
        local = self._to_local(points)
        found = self._mesh(local) if self._mesh else np.full(len(local), np.nan)
        if len(rest := np.flatnonzero(np.isnan(found))):
            found[rest] = self.sites.interpolate(self.values, local[rest], self.reach / self.scale)[:, 0]
        return found

    @cached_property
    def _mesh(self) -> DelaunayMesh | None:
        return DelaunayMesh.of(self.sites, self.values[:, 0], self.reach / self.scale)

    def is_near(self, points: Floats) -> np.ndarray:
        """Whether points are within a few of the widest gaps of some sample."""
        near = (np.abs(points - self.origin) <= self.scale + self.reach).all(1)
        near[near] = self._gaps(points[near]) <= self.reach
        return near

    def check_covers(self, region: Region) -> None:
        """Refuse samples that stop short of the boundary. Warn if chance explains that, or if a hole is bridged."""
        dimension, diameter = region.dimension, 2 * region.radius * region.scale
        spokes, volumes = region.cones(_PROBES)
        rng = np.random.default_rng(0)
        depths = rng.random((_PROBES, 1)) ** (1 / dimension)
        everywhere = region.to_user(region.centre + depths * rng.choice(spokes, _PROBES, p=volumes / volumes.sum()))
        probes = everywhere[self._beyond_hull(everywhere) <= 0]
        gaps = self._gaps(probes) if len(probes) else np.zeros(1)
        # Random samples leave a gap this wide, even in a corner, once in 10⁵ times: 2^−(gap / 2 median)ⁿ = 10⁻⁵.
        by_chance = 2 * np.median(gaps) * np.log2(1e5) ** (1 / dimension)
        negligible = 0.02 * diameter

        boundary = region.to_user(np.vstack([region.centre + spokes, region.vertices]))
        shortfall = self._beyond_hull(boundary)
        short_somewhere = shortfall.max() > max(negligible, min(by_chance, 3 * gaps.max(), diameter / 3))
        short_all_round = dimension > 1 and np.median(shortfall) > max(negligible, 4.5 * np.median(gaps))
        inside = int(region.contains(region.to_local(self.points)).sum())
        is_short = short_somewhere or short_all_round
        if is_short or shortfall.max() > diameter / 5:
            fault = f"they stop {shortfall.max():.3g} short of its point {show_point(boundary[shortfall.argmax()])}"
            # For random samples the count has a gamma distribution of shape n: 1 cap in 10⁵ has a surprise over 9.
            surprise = self._missed_samples(everywhere, inside) - 2.5 * dimension
            if is_short and surprise > 9:
                raise ValueError(
                    f"{self.name} do not cover the domain: {fault}, and span {show_point(self.points.min(0))} to "
                    f"{show_point(self.points.max(0))}. Check their units and origin, add samples, or shrink the domain"
                )
            if is_short or 4 < surprise < np.inf:
                remedy = "The nearest values are continued there; add samples to avoid that"
                warnings.warn(f"{self.name} are sparse in the domain: {fault}. {remedy}", stacklevel=2)

        spacing = region.scale * (region.volume / max(inside, 1)) ** (1 / dimension)
        if gaps.max() > max(negligible, min(by_chance, max(diameter / 5, 4 * spacing))):
            warnings.warn(
                f"{self.name} do not cover all of the domain: none is within {gaps.max():.3g} of "
                f"{show_point(probes[gaps.argmax()])}. The hole is bridged linearly; add samples to avoid that",
                stacklevel=2,
            )
        elif inside <= 1 and np.median(self.gaps) > diameter:
            warnings.warn(f"{self.name} are farther apart than the domain is wide. Check their units", stacklevel=2)

    def _missed_samples(self, probes: Floats, inside: int) -> float:
        """How many samples the largest cap beyond their hull should hold, if they may be random, or else infinity."""
        if not _FEW <= inside <= _PROBES or self.sites.is_regular():
            return np.inf
        local = self._to_local(probes)
        covered = min(np.mean(local @ plane[:-1] + plane[-1] <= 0) for plane in self.planes)
        return float(-inside * np.log(max(covered, 1 / _PROBES)))

    def _to_local(self, points: Floats) -> Floats:
        return (points - self.origin) / self.scale

    def _gaps(self, points: Floats) -> Floats:
        return self.scale * self.sites.nearest(self._to_local(points))[0]

    def _beyond_hull(self, points: Floats) -> Floats:
        blocks = np.array_split(self._to_local(points), 1 + len(points) * len(self.planes) // 2**20)
        heights = [(block @ self.planes[:, :-1].T + self.planes[:, -1]).max(1) for block in blocks]
        return self.scale * np.concatenate(heights)


def _hull(points: Floats, name: str) -> tuple[Floats, Floats]:
    """The convex hull's planes, as (normal, −offset), and the corners of its facets."""
    from scipy.spatial import ConvexHull, QhullError

    dimension = points.shape[1]
    if dimension == 1 and len(points) > 1:
        low, high = points.min(), points.max()
        return np.array([[-1, low], [1, -high]]), np.array([[[low]], [[high]]])
    try:
        hull = ConvexHull(points) if len(points) > dimension else None
    except QhullError:
        hull = None
    if hull is None:
        raise ValueError(
            f"{name} cover no {('interval', 'area', 'volume')[dimension - 1]}: they lie "
            f"{('at one point', 'on one line', 'in one plane')[dimension - 1]}. Give samples all over the domain"
        )
    return np.unique(hull.equations, axis=0), points[hull.simplices]


def _fill(facets: Floats) -> tuple[Floats, float]:
    """Points spread evenly through a convex hull, and its volume."""
    dimension, apex = facets.shape[1], facets.mean((0, 1))
    volumes = np.abs(np.linalg.det(facets - apex)) / (1, 2, 6)[dimension - 1]
    rng = np.random.default_rng(0)
    cones = rng.choice(facets - apex, _PROBES, p=volumes / volumes.sum())
    weights = rng.dirichlet(np.ones(dimension + 1), _PROBES)[:, 1:]
    return apex + np.einsum("pk,pkd->pd", weights, cones), float(volumes.sum())
