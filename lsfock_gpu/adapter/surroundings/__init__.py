"""The solvents and point charges of PySCF's objects."""
