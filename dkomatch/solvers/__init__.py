"""Arrays in, kernels out. Private, and the only place for torch."""
