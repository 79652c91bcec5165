import numpy as np
import pytest
from scipy.spatial import Delaunay

from gcgpu.geometry.meshing.guarded_delaunay import barycentric
from gcgpu.geometry.meshing.walk import NO_NEIGHBOUR, neighbours_of, walk

TOLERANCE = 1e-12


def walked(points, simplices, queries, start=0, **keywords):
    points, simplices, queries = np.array(points, float), np.array(simplices), np.array(queries, float)

    def coordinates(queries, found):
        return barycentric(points[simplices[found]] - queries[:, None])

    return walk(queries, np.full(len(queries), start), neighbours_of(simplices), coordinates, TOLERANCE, **keywords)


@pytest.mark.parametrize("dimension", [2, 3])
def test_it_finds_the_simplices_and_neighbours_that_qhull_finds(dimension):
    random = np.random.default_rng(0)
    mesh = Delaunay(random.uniform(-1, 1, (300, dimension)))
    queries = random.uniform(-1.1, 1.1, (500, dimension))
    expected = mesh.find_simplex(queries)
    is_inside = expected >= 0
    found, weights = walked(mesh.points, mesh.simplices, queries)
    np.testing.assert_array_equal(neighbours_of(mesh.simplices), mesh.neighbors)
    np.testing.assert_array_equal(found[is_inside], expected[is_inside])
    np.testing.assert_array_equal(weights.min(axis=1) >= -TOLERANCE, is_inside)
    np.testing.assert_allclose(np.einsum("qk,qka->qa", weights, mesh.points[mesh.simplices[found]]), queries, atol=1e-9)
    assert (mesh.neighbors[found, weights.argmin(axis=1)][~is_inside] == NO_NEIGHBOUR).all()


@pytest.mark.parametrize(("along_boundary", "expected"), [(False, 0), (True, 1)])
def test_a_walk_stops_at_the_boundary_or_goes_along_it(along_boundary, expected):
    points, triangles = [(0, 0), (1, 0), (2, 0), (1, 1)], [(0, 1, 3), (1, 2, 3)]
    assert walked(points, triangles, [(1.5, -3)], along_boundary=along_boundary)[0] == [expected]


def test_a_walk_passes_through_a_flat_simplex():
    points = [(0, 0), (1, 0), (2, 0), (1, 1), (1, -1)]
    triangles = [(0, 1, 3), (1, 2, 3), (0, 1, 2), (0, 2, 4)]
    found, weights = walked(points, triangles, [(1, -0.5)])
    assert found == [3]
    np.testing.assert_allclose(weights, [[0.25, 0.25, 0.5]])


def test_a_cycle_that_round_off_makes_comes_to_an_end():
    def always_just_outside(queries, _):
        return np.tile([-3 * TOLERANCE, 0.5, 0.5], (len(queries), 1))

    neighbours = np.array([[1, NO_NEIGHBOUR, NO_NEIGHBOUR], [0, NO_NEIGHBOUR, NO_NEIGHBOUR]])
    found, _ = walk(np.zeros((1, 2)), np.array([0]), neighbours, always_just_outside, TOLERANCE)
    assert found[0] in (0, 1)


def test_no_queries():
    found, weights = walked(np.eye(3, 2), [(0, 1, 2)], np.empty((0, 2)))
    assert (found.shape, weights.shape) == ((0,), (0, 3))
