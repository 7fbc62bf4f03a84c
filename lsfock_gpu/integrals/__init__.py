"""Two-electron integrals, 32 bra pairs at a time. Knows nothing of storage."""
