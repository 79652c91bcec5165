"""Polytopes as files give them: rounded, and with many vertices."""

import pickle

import numpy as np
import pytest

import gcgpu
from gcgpu import Ball, HalfSpace, Polytope, Problem
from gcgpu.geometry import facets
from gcgpu.geometry.domains import describe, restore
from gcgpu.geometry.pieces import Planes, unit_directions
from gcgpu.inputs.rounding import rounding_step


def turned(points, seed=0):
    return points @ np.linalg.qr(np.random.default_rng(seed).normal(size=[points.shape[1]] * 2))[0]


def boundary_of_a_brick(dimension, ticks):
    points = np.indices([ticks] * dimension).reshape(dimension, -1).T / (ticks - 1) * 2 - 1
    return points[np.abs(points).max(1) == 1] * [300, 200, 150][:dimension]


def digits(points, count):
    return np.vectorize(lambda number: float(f"{number:.{count}g}"))(points)


ROUNDINGS = {
    "decimals": (lambda points: points.round(2), 0.01),
    "whole numbers": (np.round, 1),
    "significant digits": (lambda points: digits(points, 4), 0.1),
    "then in other units": (lambda points: points.round(2) / 1000, 1e-5),
    "then from inches": (lambda points: (points / 25.4).round(3) * 25.4, 0.0254),
    "then shifted": (lambda points: points.round(1) + np.pi, 0.1),
    "then in single precision": (lambda points: points.round(1).astype(np.float32), 0.1),
    "far away in single precision": (lambda points: (points + 1e6).astype(np.float32), 0.12),
}
OUTLINES = {
    "circle": 300 * unit_directions(2, 3000),
    "rectangle": turned(boundary_of_a_brick(2, 40)),
    "brick": turned(boundary_of_a_brick(3, 6)),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("outline", OUTLINES)
def test_a_rounded_polytope_is_taken_and_a_dent_of_a_few_steps_is_not(outline, rounding):
    (save, step), exact = ROUNDINGS[rounding], OUTLINES[outline]
    vertices = save(exact)
    assert rounding_step(np.asarray(vertices, float)) == pytest.approx(step, rel=0.01)
    domain = restore(describe(Polytope(vertices)))
    assert domain.contains(vertices).all()
    middle, dented = np.linalg.norm(exact, axis=1).argmin(), exact.copy()
    dented[middle] *= 1 - 5 * step * (1000 if "units" in rounding else 1) / np.linalg.norm(exact[middle])
    with pytest.raises(ValueError, match=r"not convex.* deep"):
        Polytope(save(dented))


def test_the_deepest_dent_is_named_with_its_depth_and_a_tolerance_lets_it_pass():
    square = [(0, 0), (0.5, 0.01), (1, 0), (1, 1), (0.4, 0.97), (0, 1)]
    with pytest.raises(ValueError, match=r"\(0.4, 0.97\) lies 0.03 deep"):
        Polytope(square)
    with pytest.raises(ValueError, match=r"\(0.5, 0.01\) lies 0.01 deep"):  # a straight side would round straight
        Polytope(square[:4] + square[5:])
    with pytest.raises(ValueError, match="more than the tolerance"):
        Polytope(square, tolerance=0.02)
    assert restore(describe(Polytope(square, tolerance=0.04))).region.volume == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize("outline", ["rectangle", "brick"])
def test_a_plane_comes_back_over_a_rounded_polytope_with_a_closing_row(outline):
    vertices = np.vstack([OUTLINES[outline], OUTLINES[outline][0] + 0.001]).round(3)
    solution = gcgpu.solve(Problem(Polytope(vertices), 0, lambda *axes: 0.1 * sum(axes)), 70)
    np.testing.assert_allclose(solution.values, 0.1 * solution.points.sum(1), atol=1e-5)


@pytest.mark.parametrize(("dimension", "count"), [(2, 700), (3, 900)])
@pytest.mark.parametrize("aspect", [1, 300])
def test_the_index_of_many_faces_answers_as_all_of_them_do(dimension, count, aspect):
    random = np.random.default_rng(0)
    vertices = random.normal(size=(count, dimension))
    vertices = turned(vertices / np.linalg.norm(vertices, axis=1, keepdims=True) / [aspect, 1, 1][:dimension])
    planes, reach = Planes.hull(vertices), np.full(dimension, 3.0)
    fast = facets.indexed(planes, 0.3 * vertices[0], Planes.box(-reach, reach))
    assert isinstance(fast, facets.Facets)
    origins, ways = vertices * random.random((count, 1)) ** 0.1, random.normal(size=(count, dimension))
    np.testing.assert_array_equal(fast.exit(origins, ways), planes.exit(origins, ways))
    np.testing.assert_array_equal(fast.contains(1.1 * origins, 0), planes.contains(1.1 * origins, 0))


@pytest.mark.parametrize("cut", [None, Ball((0.3, 0.1), 1.1), HalfSpace((1, 2), 0.5)], ids=["whole", "ball", "plane"])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_index_leaves_the_nodes_and_their_order_as_they_are(cut, seed, monkeypatch):
    angles = np.sort(np.random.default_rng(0).uniform(0, 5, 400)) if seed else np.radians(np.arange(0, 360, 0.5))

    def nodes():
        polygon = Polytope(np.column_stack([1.3 * np.cos(angles), np.sin(angles)]))
        return (polygon if cut is None else polygon & cut).region.outline.nodes(0.05)

    fast = nodes()
    monkeypatch.setitem(facets._FEW, 2, np.inf)  # noqa: SLF001
    np.testing.assert_allclose(fast, nodes(), atol=1e-9)


def test_every_one_of_many_vertices_is_a_corner():
    vertices = unit_directions(2, 20_000) * [2, 1] + [5, 0]
    region = pickle.loads(pickle.dumps(Polytope(vertices))).region
    corners = region.to_user(region.vertices)
    np.testing.assert_allclose(np.roll(corners, -corners[:, 0].argmax(), axis=0), vertices, atol=1e-10)
    assert region.volume * region.scale**2 == pytest.approx(2 * np.pi, rel=1e-4)


def test_exact_numbers_have_no_common_step():
    for points in (*OUTLINES.values(), boundary_of_a_brick(2, 8) * np.pi, np.random.default_rng(0).random((5000, 2))):
        assert rounding_step(points) < 1e-9


def test_a_tolerance_above_the_named_depth_is_enough():
    side = np.column_stack([np.linspace(98.1, 99.1, 100), np.full(100, 0.9)])
    vertices = np.vstack([[(-100, -1), (100, -1), (100, 1), (-100, 1), (0, 0.7)], side, -side])
    with pytest.raises(ValueError, match=r"lies 0\.3 deep"):
        Polytope(vertices)
    assert Polytope(vertices, tolerance=0.31).contains([0, 1])


@pytest.mark.parametrize("is_turned", [False, True])
def test_a_prism_of_many_vertices(is_turned):
    ring = unit_directions(2, 2100)
    vertices = np.vstack([np.column_stack([ring, np.full(len(ring), z)]) for z in (0.1, 1.3)])
    vertices = turned(vertices) if is_turned else vertices
    domain = Polytope(vertices)
    region, middle = domain.region, vertices.mean(0)
    assert domain.contains(vertices).all() and not domain.contains(middle + (vertices - middle) * (1 + 1e-9)).any()
    assert len(region.vertices) == len(vertices)
    if not is_turned:
        assert region.boundary_to_user(region.hit(np.array([[0, 0.1, -1], [0.1, 0, 1]]))[0])[:, 2].tolist() == [
            0.1,
            1.3,
        ]
    with pytest.raises(ValueError, match=r"lies 0\.05 deep"):
        Polytope(np.vstack([vertices, middle + 0.95 * (vertices[[0, len(ring)]].mean(0) - middle)]))


def test_many_vertices_in_one_plane_enclose_nothing():
    with pytest.raises(ValueError, match="enclose nothing"):
        Polytope(turned(np.pad(unit_directions(2, 5000), ((0, 0), (0, 1)))))
