"""Meshes that join a solution's nodes, to evaluate it between them and to export it."""
