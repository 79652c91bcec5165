"""Feature detection, which the masses share with the check of the total curvature."""

from ...problems.integration.features import Features

__all__ = ["Features"]
