"""The J engine: Coulomb matrices and forces with no integrals over pairs of functions."""
