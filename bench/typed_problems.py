"""Seeded 2D problems as users type them: an outline, heights along it, and a curvature. None has a known solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import gcgpu

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]

OUTLINES = ("disc", "ellipse", "box", "half disc", "polygon")
HEIGHTS = ("flat", "tilted", "steep", "wavy", "kinked", "stepped", "noisy")
CURVATURES = ("constant", "sloping", "peaked", "partly zero", "tabulated")


@dataclass(frozen=True)
class TypedCase:
    problem: gcgpu.Problem
    size: float
    """The radius of the domain, or its longer half axis."""
    description: str


def typed_case(seed: int) -> TypedCase:
    """Any 175 seeds in a row cross every outline with every kind of heights and of curvature."""
    random = np.random.default_rng(seed)
    outline, heights, curvature = OUTLINES[seed % 5], HEIGHTS[seed % 7], CURVATURES[seed // 35 % 5]
    size = float(random.choice([1, 1, 0.05, 30, 250]))
    share = random.uniform(0.1, 0.95)
    domain, outline = _domain(outline, size, random)
    problem = gcgpu.Problem(
        domain, _curvature(curvature, domain, size, share, random), _heights(heights, domain, size, random)
    )
    return TypedCase(problem, size, f"{outline}, {heights} heights, {curvature} curvature at {share:.0%}")


def _domain(kind: str, size: float, random: np.random.Generator) -> tuple[gcgpu.Domain, str]:
    axes = size * np.array([1, random.uniform(0.3, 1)])
    if kind == "polygon":
        count = round(np.exp(random.uniform(np.log(3), np.log(500))))
        is_regular = random.random() < 0.5
        angles = 2 * np.pi * (np.arange(count) + (0 if is_regular else random.uniform(0, 0.45, count))) / count
        corners = np.column_stack([np.cos(angles), np.sin(angles)]) * (size if is_regular else axes)
        return gcgpu.Polytope(corners), f"{count}-gon"
    disc = gcgpu.Ball((0, 0), size)
    shapes = {
        "disc": disc,
        "ellipse": gcgpu.Ellipsoid((0, 0), axes),
        "box": gcgpu.Box(-axes, axes),
        "half disc": disc & gcgpu.HalfSpace((-1, 0), 0),
    }
    return shapes[kind], kind


def _across(size: float, random: np.random.Generator) -> Field:
    """The coordinate across a line that passes near the origin, over the size."""
    angle = random.choice([0, np.pi / 2, random.uniform(0, 2 * np.pi)])
    offset = random.choice([0, random.uniform(0.05, 0.25)])
    a, b = np.round([np.cos(angle), np.sin(angle)], 12)
    return lambda x, y: (a * x + b * y) / size - offset


def _heights(kind: str, domain: gcgpu.Domain, size: float, random: np.random.Generator) -> object:
    across, waves, phase = _across(size, random), random.integers(2, 9), random.uniform(0, 7)
    rise = size * random.uniform(0.05, 0.6)
    if kind == "noisy":
        region = domain.region
        points = region.to_user(region.outline.nodes(region.outline.length / random.integers(60, 400)))
        noise = size * 10 ** random.uniform(-3.5, -2) * random.normal(size=len(points))
        return gcgpu.Samples(points, random.choice([0, rise]) * across(*points.T) + noise)
    steepness = size * random.uniform(1, 4)
    return {
        "flat": 0.0,
        "tilted": lambda x, y: rise * across(x, y),
        "steep": lambda x, y: steepness * (across(x, y) + (waves % 2) * x * y / size**2),
        "wavy": lambda x, y: rise / waves * np.sin(waves * np.arctan2(y, x + size / 10) + phase),
        "kinked": lambda x, y: (-1) ** waves * rise * np.abs(across(x, y)),
        "stepped": lambda x, y: rise * (across(x, y) > 0),
    }[kind]


def _curvature(kind: str, domain: gcgpu.Domain, size: float, share: float, random: np.random.Generator) -> object:
    """Its total is this share of the limit."""
    region = domain.region
    area = region.volume * region.scale**2
    if kind == "constant":
        return share * np.pi / area
    spokes, volumes = region.cones(700)
    radii = np.sqrt((np.arange(300) + 0.5) / 300)[:, None, None]
    probes = region.to_user(region.centre + radii * spokes)  # each stands for an equal part of its cone
    centre = region.to_user(region.centre + random.uniform(0, 0.7) * random.choice(spokes))

    def factor(field: Field) -> float:
        return share * np.pi / (np.mean(field(*np.moveaxis(probes, -1, 0)) @ volumes) * region.scale**2)

    if kind == "tabulated":
        count = random.integers(6, 30)
        ticks = [np.linspace(low, high, count) for low, high in zip(*domain.bounds, strict=True)]
        points = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)
        values = (1.5 + np.sin(points @ random.normal(size=2) * 2 / size)) * random.uniform(0.8, 1.2, len(points))
        return gcgpu.Samples(points, factor(gcgpu.Samples(points, values)) * values)
    across, width, floor = _across(size, random), size * random.uniform(0.05, 0.4), random.choice([0, 0.02, 0.2])
    is_spot = random.random() < 0.5

    def distance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.hypot(x - centre[0], y - centre[1])

    shape: Field = {
        "sloping": lambda x, y: 1.8 + across(x, y),
        "peaked": lambda x, y: floor + np.exp(-((distance(x, y) / width) ** 2)),
        "partly zero": lambda x, y: 1.0 * (distance(x, y) < 2 * width if is_spot else across(x, y) > across(*centre)),
    }[kind]
    scale = factor(shape)
    return lambda x, y: scale * shape(x, y)
