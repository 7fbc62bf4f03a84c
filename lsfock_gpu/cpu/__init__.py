"""The contraction of slabs with densities on the CPU."""
