"""Molecules from files and names. PySCF is handed numbers, never text that it might evaluate."""
