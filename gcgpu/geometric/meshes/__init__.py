"""Where the nodes lie: lattices, clouds, and triangulations that are split."""
