"""The integrals of κ, and the two ways of sharing them among the nodes: Voronoi cells and hat functions."""
