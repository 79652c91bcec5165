"""Integrals of κ, for the check of its total and for the nodes' masses. See docs/method.md#quadrature."""
