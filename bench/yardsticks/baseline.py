"""The paper's scheme in plain vectorised NumPy: the yardstick for the time of a Jacobi sweep."""

import numpy as np
from scipy.spatial import cKDTree


def sphere(x, y):
    return -np.sqrt(np.maximum(1 - x * x - y * y, 0))


def ridge(x, y):
    return np.abs(-x * np.sin(np.pi / 10) + y * np.cos(np.pi / 10))


EXAMPLES = {  # curvature, boundary, exact
    "ridge": (0.0, ridge, ridge),
    "sphere": (1.0, sphere, sphere),
    "detached_sphere": (1.0, lambda x, y: sphere(x, y) + x / 4, sphere),
}


def half_disc_nodes(h):
    ticks = h * np.arange(-round(1 / h), round(1 / h) + 1)
    x, y = (a.ravel() for a in np.meshgrid(ticks, ticks, indexing="ij"))
    inside = (x > h / 4) & (np.hypot(x, y) < 1 - h / 4)
    gap = 1.29 * h**1.5
    arc = np.linspace(-np.pi / 2, np.pi / 2, int(np.ceil(np.pi / gap)) + 1)
    side = np.linspace(-1, 1, int(np.ceil(2 / gap)) + 1)[1:-1]
    nodes = np.vstack([np.c_[x[inside], y[inside]], np.c_[np.cos(arc), np.sin(arc)], np.c_[0 * side, side]])
    return nodes, int(inside.sum())


def stencil(nodes, n, h):
    """Gather indices, second-difference weights and slope weights, each (direction, 4, node)."""
    pairs = int(np.ceil(h**-0.25 - 1e-9))
    step = np.pi / (2 * pairs)
    radius = h * (1 + np.cos(step / 2) / np.tan(step / 2) + np.sin(step / 2))
    tree = cKDTree(nodes)
    most = tree.query_ball_point(nodes[:n], radius, return_length=True).max()
    distance, near = (a[:, 1:] for a in tree.query(nodes[:n], k=most, distance_upper_bound=radius))
    near = np.minimum(near, len(nodes) - 1)
    offset, rows = nodes[near] - nodes[:n, None], np.arange(n)
    index, second, slope = [], [], []
    for angle in step * np.arange(2 * pairs):
        along, across = offset @ [np.cos(angle), np.sin(angle)], offset @ [-np.sin(angle), np.cos(angle)]
        across[np.abs(across) < 1e-12] = 0
        tilt = np.where(np.isfinite(distance), np.round((across / distance) ** 2, 12), np.inf)
        sides = []
        for side in (along > 1e-12, along < -1e-12):
            pick = np.array([np.where(side & half, tilt, np.inf).argmin(1) for half in (across >= 0, across <= 0)])
            c, s = along[rows, pick], across[rows, pick]
            first = np.divide(-s[1], s[0] - s[1], out=np.ones(n), where=s[0] != s[1])
            w = np.array([first, 1 - first])
            sides.append((near[rows, pick], w, np.abs((w * c).sum(0)), (w * c * c).sum(0)))
        (i1, w1, m1, q1), (i2, w2, m2, q2) = sides
        index.append(np.vstack([i1, i2]))
        second.append(2 * np.vstack([w1 * m2, w2 * m1]) / (m1 * q2 + m2 * q1))
        slope.append(np.vstack([w1 / m1, w2 / m2]))
    return np.array(index), np.array(second), np.array(slope)[[0, pairs]]


def sweeper(name, h):
    """The nodes, the number of interior ones, the starting values, and a function that sweeps in place."""
    kappa, boundary, _ = EXAMPLES[name]
    nodes, n = half_disc_nodes(h)
    index, second, slope = stencil(nodes, n, h)
    m, total = len(index) // 2, second.sum(1)
    c = np.sqrt(kappa / (total[:m] * total[m:]))
    slope_total = slope.reshape(2, 2, 2, n).sum(2)
    start = boundary(*nodes.T)
    start[:n] = start[n:].max()

    def sweep(u):
        rise = u[index] - u[:n]
        d = (second * rise).sum(1) / total
        sided = -(slope * rise[[0, m]]).reshape(2, 2, 2, n).sum(2)
        upwind = np.maximum(sided.max(1), 0)
        pull = (upwind * np.where(sided[:, 0] >= sided[:, 1], slope_total[:, 0], slope_total[:, 1])).sum(0)
        drop = np.hypot((d[:m] - d[m:]) / 2, c * (1 + (upwind**2).sum(0))) - (d[:m] + d[m:]) / 2
        step = (drop / (1 + 2 * c * pull)).max(0)
        u[:n] -= step
        return np.abs(step).max()

    return nodes, n, start, sweep
