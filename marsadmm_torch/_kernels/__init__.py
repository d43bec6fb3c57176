"""The kernels: Algorithm 1 on tensors, and the same compiled. They know nothing of groups."""
