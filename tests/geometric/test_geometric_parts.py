"""The geometric scheme's parts: rings, cells of slopes, masses and faces."""

import math

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import gcgpu
from gcgpu.backends.communicator import Communicator
from gcgpu.backends.namespaces import select_backend
from gcgpu.geometric import newton
from gcgpu.geometric.cells import repair
from gcgpu.geometric.equations import Equations
from gcgpu.geometric.faces import faces_of
from gcgpu.geometric.masses.features import Features
from gcgpu.geometric.masses.quadrature import integrate
from gcgpu.geometric.masses.voronoi import cell_pieces
from gcgpu.geometric.meshes.layout import NodeLayout
from gcgpu.geometric.reporting import polyhedron_of
from gcgpu.geometry.meshing.guarded_delaunay import determinants
from gcgpu.geometry.region import UNIT_BALL_VOLUME
from gcgpu.problems.problem import ScaledProblem
from gcgpu.results.polyhedron import Polyhedron
from tests.support import dense

pytestmark = pytest.mark.slow

DISC, SQUARE = gcgpu.Ball((0, 0), 1), gcgpu.Box((-1, -1), (1, 1))
BALL, CUBE = gcgpu.Ball((0, 0, 0), 1), gcgpu.Box((-1, -1, -1), (1, 1, 1))
DOMAINS = {
    "disc": (DISC, 1 / 12),
    "square": (SQUARE, 1 / 12),
    "triangle": (gcgpu.Polytope([(-1, -0.3), (1, 0.1), (-0.2, 0.9)]), 1 / 12),
    "ball": (BALL, 0.4),
    "cube": (CUBE, 0.5),
}
HEIGHTS = {
    "round": lambda *axes: sum(x**2 for x in axes),
    "sheared": lambda x, y, z=0: (x + 0.3 * y) ** 2 + 1e-3 * y**2 + 0.1 * z**2,
    "creased": lambda x, y, z=0: np.abs(x + y),
    "saddle": lambda x, y, z=0: x * y - x**2 + z**2,
    "noise": lambda x, *_: np.random.default_rng(0).random(len(x)),
}


def layout_of(domain, h):
    return NodeLayout(ScaledProblem(gcgpu.Problem(domain, 0, 0)), Communicator(), h)


def surface_of(domain, h, shape, **layer):
    layout = layout_of(domain, h)
    nodes, backend = layout.nodes, select_backend(**{"backend": "numpy", "fused": True} | layer)
    heights, masses = shape(*nodes.points.T), np.ones(nodes.total)
    obstacle = heights[nodes.interior_total :] + 1
    equations = Equations(backend, Communicator(), nodes, masses / nodes.total, obstacle, layout.neighbours)
    return equations.surface(backend.array(heights), equations.first_adjacency())


def masses_of(domain, h, curvature):
    layout, features = layout_of(domain, h), Features(ScaledProblem(gcgpu.Problem(domain, curvature, 0)), 0)
    return integrate(
        features, Communicator(), layout.nodes.total, cell_pieces(layout), 1e-5 * features.total, 2**16
    ).masses


@pytest.mark.parametrize("shape", HEIGHTS)
@pytest.mark.parametrize("domain", DOMAINS)
def test_the_rings_give_the_lower_hull_that_qhull_finds(domain, shape):
    surface = surface_of(*DOMAINS[domain], HEIGHTS[shape])
    points, n = surface.equations.points, surface.adjacency.partition.dimension
    planes = ConvexHull(np.column_stack([points, surface.heights])).equations
    planes = planes[planes[:, n] < -1e-9]
    expected = (-(points @ planes[:, :n].T + planes[:, -1]) / planes[:, n]).max(axis=1)
    heights, faces, agree = polyhedron_of(surface)
    assert agree
    assert heights == pytest.approx(expected, abs=1e-9)
    assert surface.curvature.min() > -1e-12
    assert surface.curvature.sum() == pytest.approx(UNIT_BALL_VOLUME[n], rel=1e-11)
    corners = points[faces]
    volumes = determinants(corners[:, 1:] - corners[:, :1]) / math.factorial(n)
    assert volumes.min() > -1e-15
    assert volumes.sum() == pytest.approx(ConvexHull(points).volume)


def test_nodes_of_a_straight_side_return_to_the_hull():
    surface = surface_of(SQUARE, 1 / 4, lambda x, y: -(x**2) - y**2)
    assert surface.is_vertex.sum() == 4
    assert surface.moved_to(surface.heights * -0.01 - 3).is_vertex.all()


@pytest.mark.filterwarnings("ignore:round-off leaves some faces")
def test_wrong_rings_give_no_silent_answer(monkeypatch):
    """With the repair switched off, the rings stay those of the first guess."""
    monkeypatch.setattr(repair, "_take_in", lambda editor, rows, asks, prune: rows[:0])
    with pytest.raises(gcgpu.ConvergenceError):
        gcgpu.solve(gcgpu.Problem(SQUARE, 1e-3, lambda x, y: x * y), 1 / 4, scheme="geometric")


def test_the_last_check_refuses_cells_that_overlap(monkeypatch):
    checked = newton.LowerHull.checked

    def with_a_ring_cut_short(surface):
        surface.adjacency.columns[surface.adjacency.starts[40] : surface.adjacency.starts[41]] = (
            surface.adjacency.columns[0]
        )
        monkeypatch.setattr(repair, "_take_in", lambda editor, rows, asks, prune: rows[:0])
        return checked(surface)

    monkeypatch.setattr(newton.LowerHull, "checked", with_a_ring_cut_short)
    with pytest.raises(gcgpu.ConvergenceError, match="rings of neighbours are wrong"):
        gcgpu.solve(gcgpu.gallery.cap(), 1 / 8, scheme="geometric")


def test_a_polyhedron_far_away_is_evaluated_up_to_a_curved_boundary():
    surface = surface_of(DISC, 1 / 8, HEIGHTS["round"])
    points, random = surface.equations.points, np.random.default_rng(1)
    z = np.minimum(1.2 * random.random(500), 1) * np.exp(2j * np.pi * random.random(500))
    queries = np.column_stack([z.real, z.imag])
    polyhedron = Polyhedron(points + 1e6, points @ [2, -1], faces_of(surface)[0])
    assert polyhedron(queries + 1e6) == pytest.approx(queries @ [2, -1], abs=1e-8)
    assert np.isnan(polyhedron([[np.nan, 0]])).all()
    assert polyhedron(np.empty((0, 2))).shape == (0,)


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


def test_the_tip_of_a_cone_carries_the_curvature_of_its_disc_of_slopes():
    surface = surface_of(DISC, 1 / 32, lambda x, y: np.where(np.hypot(x, y) > 0, 2.0, 0.0))
    assert surface.curvature[surface.heights.argmin()] == pytest.approx(np.pi * 4 / 5, rel=1e-4)


@pytest.mark.parametrize(("domain", "h"), [(SQUARE, 1 / 8), (CUBE, 1 / 4)])
def test_steep_vertices_keep_their_little_curvature(domain, h):
    n = domain.dimension
    tilt = np.array([1e3, 700, -300])[:n]
    surface = surface_of(domain, h, lambda *axes: tilt @ axes + sum(x**2 for x in axes) / 2)
    deep = np.abs(surface.equations.points).max(axis=1) < 0.6
    slopes = surface.equations.points[deep] + tilt
    assert surface.curvature[deep] == pytest.approx(h**n / (1 + (slopes**2).sum(axis=1)) ** (n / 2 + 1), 1e-4, 0)


@pytest.mark.parametrize("domain", ["triangle", "ball"])
def test_the_laplacian_is_a_true_derivative(domain):
    surface = surface_of(*DOMAINS[domain], lambda x, y, z=0: np.exp(x + y / 3 + z / 2) + (x - y) ** 2 + y**4 + z**2)
    change = 1e-7 * np.random.default_rng(2).normal(size=len(surface.heights))
    above, below = (surface.moved_to(surface.heights + sign * change).curvature for sign in (1, -1))
    laplacian = dense(surface.laplacian(surface.diagonal))
    assert laplacian == pytest.approx(laplacian.T, abs=1e-11)
    assert (below - above) / 2 == pytest.approx(laplacian @ change, abs=1e-12)


@pytest.mark.parametrize("domain", [DISC, BALL], ids=["2D", "3D"])
def test_every_layer_measures_alike(domain, layer):
    expected, surface = (surface_of(domain, 0.45, HEIGHTS["sheared"], **each) for each in ({}, {"fused": None} | layer))
    assert surface.equations.backend.to_host(surface.curvature) == pytest.approx(expected.curvature, abs=1e-13)
    first, second = (dense(each.laplacian(each.diagonal)) for each in (surface, expected))
    assert first == pytest.approx(second, abs=1e-11)
