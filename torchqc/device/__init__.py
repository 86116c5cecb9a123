"""The primitives on tensors, whose inner loops are the Triton kernels of `torchqc_kernels`."""
