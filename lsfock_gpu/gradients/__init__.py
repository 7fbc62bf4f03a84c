"""Analytic nuclear gradients of Hartree-Fock and Kohn-Sham energies, in hartree per bohr."""
