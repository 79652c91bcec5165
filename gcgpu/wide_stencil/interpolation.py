"""Carries heights from the nodes to other points."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Floats, Integers
from ..backends.communicator import Communicator
from ..geometry.lattice import Lattice

Start = Callable[[Floats], Floats]
"""From local points to local heights, with NaN where it has none. All ranks call it together."""

_NEIGHBOURS = 8


def interpolant(lattice: Lattice, values: Floats, comm: Communicator, averages: bool = True) -> Start:
    """Multilinear interpolation of values that are spread over the ranks.

    Near the boundary it extrapolates from a whole cell nearby, so that a plane stays one. A dent in a flat part would
    cost Newton's method several steps. Where there is no such cell, it `averages` the corners that are nodes.
    """
    n = len(lattice.phase)
    corners = np.array(list(itertools.product((0, 1), repeat=n)))
    moves = sorted(itertools.product((0, -1, 1), repeat=n), key=np.count_nonzero)[1:]

    def corners_of(cells: Integers) -> Integers:
        return np.array([lattice.numbers(cells + corner) for corner in corners])

    def evaluate(points: Floats) -> Floats:
        position = (points - lattice.phase) / lattice.h
        cells = np.floor(position + 1e-9).astype(int)
        numbers = corners_of(cells)
        pending = np.flatnonzero(numbers.min(axis=0) < 0)
        for move in moves:
            found = corners_of(cells[pending] + move)
            is_whole = found.min(axis=0) >= 0
            cells[pending[is_whole]] += move
            numbers[:, pending[is_whole]], pending = found[:, is_whole], pending[~is_whole]
        ahead = np.ascontiguousarray((position - cells).T)
        fractions, total, weight = (1 - ahead, ahead), np.zeros(len(points)), np.zeros(len(points))
        for corner, nodes in zip(corners, numbers, strict=True):
            share = math.prod((fractions[side][axis] for axis, side in enumerate(corner)), start=np.ones(1))
            share[pending] = (averages & (nodes[pending] >= 0)) * (np.abs(share[pending]) + 1e-30)
            total += share * comm.fetch(values, np.maximum(nodes, 0))
            weight += share
        return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0)

    return evaluate


def scattered_interpolant(tree: KDTree, values: Floats, comm: Communicator) -> Start:
    """For a few points: the plane that best fits the nearest of a cloud, whose values are spread over the ranks."""

    def evaluate(points: Floats) -> Floats:
        nearest = tree.query(points, min(_NEIGHBOURS, tree.n))[1].reshape(len(points), -1)
        offsets = tree.data[nearest] - points[:, None]
        offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True)
        shares = np.linalg.pinv(np.dstack([np.ones(nearest.shape), offsets]))[:, 0]
        heights = (shares * comm.fetch(values, nearest.ravel()).reshape(nearest.shape)).sum(axis=1)
        return np.where(np.abs(shares.sum(axis=1) - 1) < 1e-9, heights, np.nan)  # or else they lie on one line

    return evaluate
