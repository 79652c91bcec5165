"""Convex surfaces of prescribed Gaussian curvature."""
