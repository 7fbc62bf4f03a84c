"""The SCF's own cycle: increments, anchoring, DIIS, convergence and the error estimate."""
