"""The adaptive quadrature, which the masses share with the check of the total curvature."""

from ...problems.integration.pieces import Pieces, Simplices
from ...problems.integration.quadrature import integrate

__all__ = ["Pieces", "Simplices", "integrate"]
