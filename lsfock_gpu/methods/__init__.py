"""What a method's name means: functionals, dispersion, solvents and relativity."""
