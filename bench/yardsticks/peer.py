"""The fastest peer that we know: the Bonnet–Mirebeau scheme and Newton's method, on the toolkit of agd."""

import time

import numpy as np
from agd import AutomaticDifferentiation as ad
from agd import Domain, Selling

from .baseline import EXAMPLES


def form(a, b):
    return a.sum(axis=0) * b.sum(axis=0) - 2 * (a * b).sum(axis=0)


def from_triple(minus, size, f):
    lm, mm = form(minus, size), form(size, size)
    square = lm**2 - (form(minus, minus) - 4 * f) * mm
    return (lm + np.sqrt(np.maximum(square, 1e-30))) / mm, square > 0


def from_pair(minus, size, f):
    x, y = minus[0] / size[0], minus[1] / size[1]
    return (x + y) / 2 + np.sqrt(((x - y) / 2) ** 2 + f / (size[0] * size[1]) + 1e-30)


def residual(u, bases, kappa, bc):
    slopes = [np.maximum(np.maximum(-bc.DiffUpwind(u, e), -bc.DiffUpwind(u, -e)), 0) for e in np.eye(2, dtype=int)]
    f = kappa * (1 + slopes[0] ** 2 + slopes[1] ** 2) ** 2
    minus, size, f0 = -bc.Diff2(u.value, bases), bc.as_field((bases**2).sum(0)), f.value
    value, real = from_triple(minus, size, f0)
    slack = value * size - minus
    valid = real & (slack.sum(0) >= 2 * slack.max(0))
    turns = [from_pair(np.roll(minus, -i, 0), np.roll(size, -i, 0), f0) for i in range(3)]
    choices = np.nan_to_num(np.array([*turns, np.where(valid, value, -np.inf)]), nan=0)
    kind, base = np.divmod(choices.reshape(-1, *u.shape).argmax(0), bases.shape[2])
    active = bases[:, (np.arange(3)[:, None, None] + kind) % 3, base]  # differentiate the active superbase only
    minus, size = -bc.Diff2(u, active), (active**2).sum(0)

    def active_value(minus, f):
        return np.where(kind == 3, from_triple(minus, size, f)[0], from_pair(minus, size, f))

    inside = ad.apply(active_value, minus, f, shape_bound=u.shape)  # dense, then sparse: agd's fast path
    return np.where(bc.interior, inside, u)


def solve(name, h):
    """Maximum error, L1 error and seconds."""
    kappa, boundary, exact = EXAMPLES[name]
    began = time.perf_counter()
    n = round(1 / h)
    grid = h * np.array(np.meshgrid(np.arange(n + 1), np.arange(-n, n + 1), indexing="ij"))
    domain = Domain.Intersection(Domain.Ball(), Domain.Box([[0, 2], [-2, 2]]))
    bc = Domain.Dirichlet(domain, lambda p: boundary(*p), grid)
    stop = {"residue_tol": 1e-6, "verbosity": 0, "niter_max": 100}
    start = np.where(bc.interior, 1.0, 0.0)
    with np.errstate(all="ignore"):
        u = ad.Optimization.newton_root(residual, start, (Selling.SuperbasesForConditioning(15), kappa, bc), stop=stop)
    seconds = time.perf_counter() - began
    error = np.abs(u - exact(*grid))[bc.interior]
    return error.max(), error.sum() * h * h, seconds
