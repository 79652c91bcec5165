"""Conjugate gradients and GMRES, preconditioned by multigrid.

Their scalars stay on the device. The host looks at the residual only when its rate says that the goal may be reached.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .multigrid import Coarsest, Preconditioner, multigrid
from .sparse import Matrix

_RESTART = 20  # shorter cycles stall on fine grids, where the first steps only roughen the residual
_FIRST_LOOK = 3
_TINY = 1e-300  # keeps 0/0 out of the steps that follow an exact solution


@dataclass(frozen=True)
class LinearResult:
    solution: Array
    iterations: int
    reduction: float
    """The true residual's norm, over that of the right-hand side."""
    converged: bool


def solve_linear(
    matrix: Matrix, rhs: Array, reduction: float, limit: int = 200, preconditioner: Preconditioner | None = None
) -> LinearResult:
    """Solve A x = rhs until the residual has fallen by `reduction`, or stops falling, or `limit` iterations pass.

    Without a preconditioner the matrix is taken as symmetric, and GMRES does only what conjugate gradients leave.
    """
    backend, count = matrix.backend, matrix.count
    solution, residual = backend.zeros(count + matrix.halo.count), rhs
    size = initial = _norm(matrix, rhs)
    if not 0 < initial < math.inf:
        return LinearResult(solution[:count], 0, 0.0 if initial == 0 else math.inf, initial == 0)
    method, length = (_conjugate_gradients, (limit + 1) // 2) if preconditioner is None else (_gmres, _RESTART)
    preconditioner, iterations = preconditioner or multigrid(matrix), 0
    while size > reduction * initial and iterations < limit:
        looks = _Looks(reduction * initial / size, min(length, limit - iterations), preconditioner)
        step = solution + size * method(matrix, preconditioner, residual / size, looks)
        iterations += looks.steps
        matrix.residual(step, rhs, rest := backend.empty(count))
        before, after = size, _norm(matrix, rest)
        if after < before:
            solution, residual, size = step, rest, after
        if method is _conjugate_gradients:
            method, length = _gmres, _RESTART
        elif not after < (0.9 if length > _RESTART else 1) * before:
            break
        elif after > 0.5 * before:  # restarts are throwing too much away
            length = 2 * _RESTART
    return LinearResult(solution[:count], iterations, size / initial, size <= reduction * initial)


class _Looks:
    """When to read the norm of a residual that starts at one, and when to stop."""

    def __init__(self, goal: float, limit: int, preconditioner: Preconditioner) -> None:
        self.steps, self.limit = 0, limit
        self._goal, self._last = goal, (0, 1.0)
        self._next = 1 if isinstance(preconditioner, Coarsest) else _FIRST_LOOK

    def is_due(self) -> bool:
        """Count a step."""
        self.steps += 1
        return self.steps >= min(self._next, self.limit)

    def is_last(self, size: float) -> bool:
        if self.steps >= self.limit or not self._goal < size < math.inf:
            return True
        (then, before), self._last = self._last, (self.steps, size)
        rate = math.log(before / size) / (self.steps - then)
        needed = math.log(size / self._goal) / rate if rate > 0 else math.inf
        self._next = self.steps + max(1, round(min(needed, 2 + self.steps / 3)))  # the rate tends to improve
        return False


def _conjugate_gradients(matrix: Matrix, preconditioner: Preconditioner, residual: Array, looks: _Looks) -> Array:
    """Each direction is made conjugate to the last explicitly, which bears a little asymmetry, in one reduction."""
    backend, xp, count = matrix.backend, matrix.backend.xp, matrix.count
    solution, direction, image = backend.zeros(count + matrix.halo.count), backend.zeros(count), backend.zeros(count)
    room, new_image, energy = matrix.vector(), backend.empty(count), backend.ones(1)
    while True:
        preconditioner.apply(residual, room)
        matrix.multiply(room, new_image)
        new = room[:count]
        sums = matrix.halo.comm.device_sums(backend, xp.stack([new @ each for each in (new_image, image, residual)]))
        overlap = -sums[1:2] / energy
        energy = sums[:1] + overlap * sums[1:2] + _TINY
        for vector, addition in ((direction, new), (image, new_image)):
            vector *= overlap
            vector += addition
        length = sums[2:] / energy
        solution[:count] += length * direction
        residual -= length * image
        if looks.is_due() and looks.is_last(_norm(matrix, residual)):
            return solution


def _gmres(matrix: Matrix, preconditioner: Preconditioner, residual: Array, looks: _Looks) -> Array:
    """The flexible form, which keeps its directions and so spares a last cycle of multigrid."""
    backend, xp, comm, count, length = matrix.backend, matrix.backend.xp, matrix.halo.comm, matrix.count, looks.limit
    basis, directions = backend.empty((length + 1, count)), backend.empty((length, count + matrix.halo.count))
    direction, image = matrix.vector(), backend.empty(count)
    unread, columns, best = [], np.zeros(0), np.zeros(0)
    basis[0, :] = residual
    for k in range(length):
        preconditioner.apply(basis[k, :], direction)
        matrix.multiply(direction, image)
        directions[k, :] = direction
        overlaps = comm.device_sums(backend, basis[: k + 1, :] @ image)
        image -= overlaps @ basis[: k + 1, :]
        norm = xp.sqrt(comm.device_sums(backend, xp.reshape(image @ image, (1,))))
        unread += [overlaps, norm]
        if looks.is_due():
            columns, unread = np.append(columns, backend.to_host(xp.concat(unread))), []
            if not np.isfinite(columns).all():
                break
            hessenberg, target = np.zeros((k + 1, k + 2)), np.eye(k + 2)[0]
            hessenberg[np.tril_indices(k + 1, 1, k + 2)] = columns
            best = np.linalg.lstsq(hessenberg.T, target)[0]
            if looks.is_last(comm.max(math.dist(best @ hessenberg, target))):
                break
        image /= norm + _TINY
        basis[k + 1, :] = image
    return backend.array(best) @ directions[: len(best), :]


def _norm(matrix: Matrix, vector: Array) -> float:
    return math.sqrt(matrix.halo.comm.sum(float(vector @ vector)))
