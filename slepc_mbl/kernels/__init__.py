"""Steps on plain arrays, for CPU and CUDA."""
