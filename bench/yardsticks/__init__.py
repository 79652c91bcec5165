"""What gcgpu is timed against. They are kept as fast as they can simply be."""
