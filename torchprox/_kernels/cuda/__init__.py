"""Triton kernels, for CUDA tensors. Each module launches its own, and none of them waits for the device."""
