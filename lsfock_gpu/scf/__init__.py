"""PySCF mean-field objects on stored integrals."""
