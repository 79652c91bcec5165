"""The subdifferential of each node, or Laguerre cell: its integrals, its neighbours and their repair."""
