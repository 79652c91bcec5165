"""The geometric scheme's polyhedron in 2D: a triangulation that edge flips keep the lower convex hull."""
