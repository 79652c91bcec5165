"""The masses of Voronoi cells."""

import numpy as np
import pytest

import gcgpu
from gcgpu.backends.communicator import Communicator
from gcgpu.geometric.masses.voronoi import cell_pieces
from gcgpu.problems.integration.features import Features
from gcgpu.problems.integration.quadrature import integrate
from gcgpu.problems.problem import ScaledProblem
from tests.geometric.cells.hulls import BALL, CUBE, DISC, SQUARE, layout_of

pytestmark = pytest.mark.slow


def masses_of(domain, h, curvature):
    layout, features = layout_of(domain, h), Features(ScaledProblem(gcgpu.Problem(domain, curvature, 0)), 0)
    return integrate(
        features, Communicator(), layout.nodes.total, cell_pieces(layout), 1e-5 * features.total, 2**16
    ).masses


@pytest.mark.parametrize(
    ("density", "total"),
    [
        (1, np.pi),
        (lambda x, y: np.exp(-(x**2) - y**2), np.pi * (1 - np.exp(-1))),
        (lambda x, y: 1.0 * (np.hypot(x - 0.1, y) < 0.45), np.pi * 0.45**2),
        (lambda x, y: 1.0 * (x > 0.01), np.arccos(0.01) - 0.01 * np.sqrt(1 - 1e-4)),
        (lambda x, y: np.exp(-2500 * ((x - 0.02) ** 2 + y**2)), np.pi / 2500),
        (lambda x, y: 1.0 * (np.hypot(x - 0.33, y + 0.21) < 0.004), np.pi * 0.004**2),
        (lambda x, y: 1.0 * (np.abs(np.hypot(x, y) - 0.6) < 0.001), 2 * np.pi * 0.6 * 0.002),
    ],
    ids=["constant", "smooth", "patch", "jump along the lattice", "peak", "speck", "thin ring"],
)
def test_masses_add_up_to_the_total_curvature(density, total):
    masses = masses_of(DISC, 1 / 16, density)
    assert masses.min() >= 0
    assert masses.sum() == pytest.approx(total, rel=2e-3 if total < 0.01 else 2e-4)


@pytest.mark.parametrize(
    ("domain", "density", "total"),
    [
        (BALL, 1, 4 / 3 * np.pi),
        (CUBE, lambda x, y, z: x**2, 8 / 3),
        (BALL, lambda x, y, z: 1.0 * ((x - 0.3) ** 2 + y**2 + z**2 < 0.04**2), 4 / 3 * np.pi * 0.04**3),
    ],
    ids=["ball", "cube", "speck"],
)
def test_masses_add_up_in_3d(domain, density, total):
    assert masses_of(domain, 1 / 5, density).sum() == pytest.approx(total, rel=2e-3 if total < 0.01 else 2e-4)


def test_a_lattice_cell_is_a_square():
    masses, nodes = masses_of(SQUARE, 1 / 8, lambda x, y: x**2), layout_of(SQUARE, 1 / 8).nodes
    x = nodes.points[: nodes.interior_total, 0]
    assert masses[: len(x)] == pytest.approx((x**2 + 1 / 768) / 64, rel=1e-12)
