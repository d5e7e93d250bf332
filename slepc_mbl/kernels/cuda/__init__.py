"""What all CUDA kernels share: their description, their linking and their launch."""
