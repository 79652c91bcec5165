"""The discrete equations, as gather-index array operations and the fused kernels that speed them up."""
