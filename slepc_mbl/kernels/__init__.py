"""H·x and the fused Chebyshev step on plain arrays, for CPU and CUDA."""
