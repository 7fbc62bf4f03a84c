"""The self-consistent field. `loop.py` has one from top to bottom."""
