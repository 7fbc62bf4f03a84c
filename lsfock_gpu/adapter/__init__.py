"""`apply`: what PySCF's objects call, and what keeps us a good guest."""
