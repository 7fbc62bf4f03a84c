"""Second derivatives at a fixed density, and the Fock matrix's first derivatives."""
