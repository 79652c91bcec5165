"""Gaussian elimination by dense blocks, which stays on the device. The array API has no banded solver."""

from typing import Any

from ..arrays import Array


class BlockTridiagonal:
    """`rows` is (blocks, m, 3 m): the block before the diagonal, the one on it, and the one after it.

    With those called L, D and U, the pivots are Sₖ = Dₖ − Lₖ Sₖ₋₁⁻¹ Uₖ₋₁. It keeps Sₖ⁻¹, Lₖ and Sₖ⁻¹ Uₖ.
    """

    def __init__(self, xp: Any, rows: Array) -> None:
        self._xp = xp
        count, m, _ = rows.shape
        self._inverses: list[Array] = []
        self._before: list[Array] = []
        self._after: list[Array] = []
        for k in range(count):
            before, own, after = (rows[k, :, part * m : (part + 1) * m] for part in range(3))
            self._inverses.append(xp.linalg.inv(own - before @ self._after[-1] if k else own))
            self._before.append(before)
            self._after.append(self._inverses[-1] @ after)

    def solve(self, rhs: Array) -> Array:
        """For a right-hand side shaped (blocks, m)."""
        parts = list[Array]()
        for inverse, before, part in zip(self._inverses, self._before, self._xp.unstack(rhs), strict=True):
            parts.append(inverse @ (part - before @ parts[-1] if parts else part))
        for k in reversed(range(len(parts) - 1)):
            parts[k] -= self._after[k] @ parts[k + 1]
        return self._xp.stack(parts)
