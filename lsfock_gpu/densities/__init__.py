"""Matrices as the kernels take them, and the screening decision."""
