import pickle

import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator

from gcgpu import Ball, Box, Ellipsoid, HalfSpace, Interval, Polytope, Problem
from gcgpu.geometry.pieces import unit_directions
from gcgpu.problems.problem import sample
from gcgpu.problems.samples import Samples
from gcgpu.problems.scattered.delaunay_mesh import DelaunayMesh
from gcgpu.problems.scattered.interior import Interior

DISC = Ball((0, 0), 1)
HALF_DISC = DISC & HalfSpace((-1, 0), 0)


def cube(dimension):
    return Box([-1] * dimension, [1] * dimension)


def scatter(count, dimension, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (count, dimension))


def grid(*counts):
    return np.stack(np.meshgrid(*(np.linspace(-1, 1, count) for count in counts)), -1).reshape(-1, len(counts))


def smooth(points):
    return 1 + 0.5 * np.sin(2 * points[:, 0] + points[:, -1]) * np.cos(points[:, -1])


def curvature_at(queries, domain, points, values=None):
    samples = Samples(points, smooth(points) if values is None else values)
    return sample(Problem(domain, samples, 0), "curvature", np.array(queries, dtype=float))


def height_at(queries, domain, points, values=None):
    samples = Samples(points, smooth(points) if values is None else values)
    return sample(Problem(domain, 0, samples), "boundary", np.array(queries, dtype=float))


@pytest.mark.parametrize("dimension", [2, 3])
def test_scattered_values_are_interpolated_on_their_delaunay_triangulation(dimension):
    points, queries = scatter(2000, dimension), 0.8 * scatter(2000, dimension, seed=1)
    expected = LinearNDInterpolator(points, smooth(points))(queries)
    np.testing.assert_allclose(Samples(points, smooth(points))(*queries.T), expected, atol=1e-10)


@pytest.mark.parametrize(
    "points",
    [grid(9), grid(9, 9), grid(2, 2), grid(2000, 6), grid(5, 5, 5), grid(21, 21) ** 5],
    ids=["1D", "grid", "corners", "scan lines", "3D grid", "graded"],
)
def test_grids_reproduce_their_samples_and_linear_functions(points):
    dimension = points.shape[1]
    slope = np.array([0.3, -0.2, 0.1])[:dimension]
    queries = np.vstack([scatter(500, dimension), grid(*[17] * dimension)])
    found = curvature_at(queries, cube(dimension), points, 1 + points @ slope)
    np.testing.assert_allclose(found, 1 + queries @ slope, atol=1e-9)
    np.testing.assert_allclose(Samples(points, smooth(points))(*points.T), smooth(points), atol=1e-12)


def test_the_interpolant_is_continuous_on_a_grid_and_beyond_it():
    values = np.random.default_rng(0).random(36)
    along = np.linspace(-1.2, 1.2, 5000)
    assert np.abs(np.diff(Samples(grid(6, 6), values)(along, 0.9 * along - 0.07))).max() < 0.005


@pytest.mark.parametrize("points", [grid(11, 11), scatter(150, 2), grid(5, 5, 5), scatter(300, 3)], ids=len)
def test_the_mesh_gives_what_the_linear_programme_gives_inside_the_hull_and_beyond(points):
    interior, queries = Interior(points, smooth(points), "samples"), 1.1 * scatter(3000, points.shape[1], seed=1)
    local = (queries - interior.origin) / interior.scale
    expected = interior.sites.interpolate(interior.values, local, interior.reach / interior.scale)[:, 0]
    np.testing.assert_allclose(interior(queries), expected, atol=1e-12)
    assert (
        np.isfinite(DelaunayMesh.of(interior.sites, smooth(points), interior.reach / interior.scale)(local)).mean()
        > 0.5
    )


def test_the_order_of_the_samples_does_not_matter():
    points, queries = grid(7, 7), scatter(200, 2)
    shuffled = np.random.default_rng(0).permutation(points)
    assert np.array_equal(curvature_at(queries, DISC, points), curvature_at(queries, DISC, shuffled))


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("count", [200, 3000])
def test_random_samples_cover_their_domain_and_keep_their_range(dimension, count):
    for seed in range(5):
        values = np.random.default_rng(seed).integers(0, 2, count)
        found = curvature_at(grid(*[9] * dimension), cube(dimension), scatter(count, dimension, seed), values)
        assert found.min() >= 0 and found.max() <= 1 + 1e-12


@pytest.mark.filterwarnings("ignore:the samples (are sparse|do not cover all)")
@pytest.mark.parametrize("count", [20, 50, 200])
@pytest.mark.parametrize("corners", [[(0, 0), (1, 0), (0, 0.15)], np.eye(4, 3)], ids=["triangle", "tetrahedron"])
def test_sparse_random_samples_are_not_refused_for_missing_a_sharp_corner(corners, count):
    for seed in range(10):
        points = np.random.default_rng(seed).dirichlet(np.ones(len(corners)), count) @ corners
        found = curvature_at(corners, Polytope(corners), points)
        assert smooth(points).min() <= found.min() <= found.max() <= smooth(points).max()


def test_a_few_random_samples_that_stop_far_short_are_reported():
    with pytest.warns(UserWarning, match=r"are sparse.*: they stop .* short of its point \(1, "):
        curvature_at([[1, 0]], cube(2), scatter(20, 2) * [0.65, 1] - [0.35, 0])


def test_a_face_without_heights_is_reported():
    points = grid(5, 5, 5)
    points = points[(np.abs(points[:, :2]).max(1) == 1) | (points[:, 2] == -1)]
    with pytest.warns(UserWarning, match=r"leave a hole.* round \(.*, 1\)"):
        assert height_at([[0, 0, 1]], cube(3), points, points[:, 2]) == pytest.approx(1)


def test_samples_may_stop_a_spacing_short_all_round():
    queries = grid(41, 41)
    assert np.abs(curvature_at(queries, cube(2), 0.9 * grid(19, 19)) - smooth(queries)).max() < 0.15


def test_large_coordinates_lose_no_accuracy():
    origin, queries = np.array([5e5, 4e6]), scatter(100, 2)
    found = curvature_at(origin + queries, Box(origin - 1, origin + 1), origin + grid(9, 9), 2 + grid(9, 9)[:, 0])
    np.testing.assert_allclose(found, 2 + queries[:, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("domain", "points"),
    [
        (DISC, np.abs(scatter(100, 2))),
        (DISC, grid(30, 30)[grid(30, 30)[:, 0] < 0.7]),
        (DISC, 0.001 * scatter(100, 2)),
        (DISC, 10 + scatter(100, 2)),
        (cube(2), 0.75 * scatter(300, 2)),
        (cube(2), np.array([[-1, -1], [1, -1], [1, 1]])),
        (Interval(-1, 1.5), grid(11)),
        (cube(3), grid(9, 9, 9)[grid(9, 9, 9)[:, 2] <= 0]),
    ],
)
def test_samples_that_stop_short_are_refused(domain, points):
    with pytest.raises(ValueError, match=r"do not cover the domain: they stop .* short of its point \("):
        Problem(domain, Samples(points, smooth(points)), 0)


def test_holes_and_doubtful_units_are_reported():
    for points in (grid(40, 40)[np.hypot(*grid(40, 40).T) > 0.4], unit_directions(2, 200)):
        with pytest.warns(UserWarning, match="do not cover all of the domain"):
            assert curvature_at([[0, 0]], DISC, points, 2 + points[:, 0]) == pytest.approx(2)
    with pytest.warns(UserWarning, match="Check their units"):
        curvature_at([[0, 0]], DISC, 1000 * grid(21, 21))


def test_curvature_may_be_negative_only_outside_the_domain():
    points = grid(5, 5)
    assert curvature_at(unit_directions(2, 99), DISC, points, 1 - (points**2).sum(1)).min() == 0
    with pytest.raises(ValueError, match=r"negative curvature, -0.5 at \(0, 0\) \(index 12\)"):
        curvature_at([[0, 0]], DISC, points, np.where(points.any(1), 1, -0.5))


def test_heights_follow_the_boundary_and_never_cross_a_thin_domain():
    along, queries = np.linspace(-1, 1, 11), np.linspace(-1, 1, 101)
    top = np.append(along[1:] - 0.1, [-1, 1])
    points = np.vstack([np.column_stack([along, np.zeros(11)]), np.column_stack([top, np.full(12, 0.001)])])
    values = np.append(along, 5 - top)
    for level, expected in [(0, queries), (0.001, 5 - queries)]:
        found = height_at(np.column_stack([queries, np.full(101, level)]), Box((-1, 0), (1, 0.001)), points, values)
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(("dimension", "counts"), [(2, (50, 200)), (3, (500, 8000))])
def test_heights_converge_at_second_order_in_any_order_of_rows(dimension, counts):
    queries, errors = unit_directions(dimension, 997), []
    for count in counts:
        points = np.random.default_rng(0).permutation(unit_directions(dimension, count))
        errors.append(np.abs(height_at(queries, Ball([0] * dimension, 1), points) - smooth(queries)).max())
    assert errors[1] < errors[0] / 10 < 0.002


def test_heights_surveyed_round_a_long_domain_stay_where_they_were_taken():
    along, angles = np.linspace(-10, 10, 41), np.linspace(0, 2 * np.pi, 60, endpoint=False)
    sides = np.column_stack([np.tile(along, 2), np.repeat([-0.5, 0.5], 41)])
    oval = np.column_stack([10 * np.cos(angles), 0.2 * np.sin(angles)])
    for domain, points in [(Box((-10, -0.5), (10, 0.5)), sides), (Ellipsoid((0, 0), (10, 0.2)), oval)]:
        surveyed = points + np.random.default_rng(0).uniform(-0.03, 0.03, points.shape) * points[:, 1].max()
        assert np.abs(height_at(points, domain, surveyed, points[:, 0]) - points[:, 0]).max() < 0.02
        with pytest.raises(ValueError, match="not on the boundary"):
            height_at(points, domain, points * [1, 0.7])


def test_the_faces_of_a_thin_plate_stay_apart():
    points = grid(9, 9, 9)[np.abs(grid(9, 9, 9)).max(1) == 1]
    queries, thin = np.column_stack([0.7 * scatter(200, 2), np.tile([-1, 1], 100)]), np.array([1, 1, 0.01])
    found = height_at(queries * thin, Box(-thin, thin), points * thin, points @ [1, 2, 7])
    np.testing.assert_allclose(found, queries @ [1, 2, 7], atol=1e-9)


def test_a_few_heights_can_be_enough():
    assert height_at([[0], [1]], Interval(0, 1), np.array([[1], [0]]), [4, 3]).tolist() == [3, 4]
    assert height_at([[0.5, 1]], cube(2), grid(2, 2), grid(2, 2)[:, 0]) == pytest.approx(0.5)
    assert height_at([[0.5, 0.2, 1]], cube(3), grid(2, 2, 2), grid(2, 2, 2)[:, 0]) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("domain", "points", "message"),
    [
        (HALF_DISC, unit_directions(2, 100)[np.r_[:26, 75:100]], r"from \(.*, 1\) anticlockwise to \(.*, -1\).* 39%"),
        (DISC, unit_directions(2, 100)[:85], "do not cover the boundary"),
        (DISC, unit_directions(2, 4)[:1], "do not cover the boundary"),
        (Interval(0, 1), np.array([[0]]), r"there is none at \(1\)"),
        (Ball((0, 0, 0), 1), unit_directions(3, 1000)[150:], "do not cover the boundary"),
        (DISC, np.vstack([unit_directions(2, 20), [0, 0]]), r"\(0, 0\) \(index 20\), which is not on the boundary"),
        (DISC, 1.1 * unit_directions(2, 20), "not on the boundary"),
        (DISC, unit_directions(3, 20), "3D points, but the domain is 2D"),
    ],
)
def test_heights_that_miss_the_boundary_are_refused(domain, points, message):
    with pytest.raises(ValueError, match=message):
        Problem(domain, 0, Samples(points, smooth(points)))


def test_repeats_must_agree(tmp_path):
    angles = np.linspace(0, 2 * np.pi, 33)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    assert height_at([[1, 0]], DISC, ring) == pytest.approx(smooth(ring)[0])
    with pytest.raises(ValueError, match=r"conflict.*index 0.*index 32"):
        Samples(ring, angles)
    (tmp_path / "k.csv").write_text("x,k\n0,1\n\n1,2\n0,3\n")
    with pytest.raises(
        ValueError, match=r"k\.csv conflict: they have 1 at \(0\) \(line 2\), and 3 at \(0\) \(line 5\)"
    ):
        Samples.read(tmp_path / "k.csv")


def test_a_call_broadcasts_and_gives_nan_far_from_the_data():
    samples = pickle.loads(pickle.dumps(Samples([[0, 0], [1, 0], [0, 1], [1, 1]], [0, 1, 2, 3])))
    np.testing.assert_allclose(samples([[0.5], [1]], [0, 0.25]), [[0.5, 1], [1, 1.5]])
    assert np.isnan(samples([50, 1e300, np.nan], 0)).all()
    assert Samples([2, 0], [4, 0])(0.5) == 1


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        (np.zeros((2, 5)), np.zeros(5), r"shape \(2, 5\)"),
        ([], [], "shape"),
        ([0, 1], [1, np.nan], "finite.*index 1"),
        ([0, 1], np.ma.array([1, 2], mask=[0, 1]), "finite.*index 1"),
        ([0, 1], [1j, 2], "real numbers"),
        ("k.csv", [1], "Samples.read"),
        ([[0, 0], [1, 1], [2, 2]], [1, 1, 1], "on one line"),
    ],
)
def test_unusable_arrays_are_refused(points, values, message):
    with pytest.raises(ValueError, match=message):
        Problem(DISC, Samples(points, values), 0)


def test_a_masked_query_has_no_value():
    samples = Samples([0, 1, 2], [0, 2, 4])
    np.testing.assert_array_equal(samples(np.ma.masked_array([0.5, 1.5], [False, True])), [1, np.nan])


def test_a_reciprocal_unit_without_brackets_is_checked(tmp_path):
    def problem(heading):
        (tmp_path / "k.csv").write_text(f"x,y,{heading}\n0,0,0.5\n1,0,0.5\n0,1,0.5\n1,1,0.5\n", encoding="utf-8")
        return Problem(Box((0, 0), (1, 1)), Samples.read(tmp_path / "k.csv"), 0)

    for heading in ("curvature_1/m^2", "curvature 1/m²", "kappa_per_m2"):
        assert sample(problem(heading), "curvature", np.array([[0.5, 0.5]])) == pytest.approx(0.5)
    for heading in ("curvature_1/m", "kappa_per_m"):
        with pytest.raises(ValueError, match="must be 1/m²"):
            problem(heading)
    with pytest.warns(UserWarning, match="something else"):
        problem("H")


@pytest.mark.parametrize("width", [1e-3, 1e-5, 1e-7])
def test_samples_in_a_tight_cluster_keep_their_own_values(width):
    angles = np.arange(12) * np.pi / 6
    centre, ticks = np.array([0.31, 0.47]), np.linspace(-1, 1, 11)
    around = centre + width * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([[(x, y) for x in ticks for y in ticks], around, centre])
    samples = Samples(points, 1.0 * (np.arange(len(points)) == len(points) - 1))
    assert samples(*centre) == pytest.approx(1)
    assert samples(*(centre + around[0]) / 2) == pytest.approx(0.5, abs=1e-3)
