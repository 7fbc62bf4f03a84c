"""J and K from stored integrals: the plan, the supply of slabs and the CPU contraction."""
