"""A continuum solvent: its surface, the charges that appear on it, and their derivatives."""
