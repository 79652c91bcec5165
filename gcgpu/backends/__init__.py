"""Where the work runs: array namespaces, devices, compiled kernels and MPI ranks."""
