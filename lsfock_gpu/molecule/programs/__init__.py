"""The inputs of other quantum chemistry programs."""
