"""Files in and out: problems, data, saved solutions, checkpoints, meshes and plots."""
