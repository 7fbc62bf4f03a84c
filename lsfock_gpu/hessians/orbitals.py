"""The orbitals that a response is expanded in."""

from typing import NamedTuple

import numpy as np


class Orbitals(NamedTuple):
    """One spin's, or both of a closed shell."""

    filled: np.ndarray
    empty: np.ndarray
    filled_energies: np.ndarray
    empty_energies: np.ndarray
    occupancy: float

    @property
    def all(self) -> np.ndarray:
        return np.hstack([self.filled, self.empty])

    @property
    def density(self) -> np.ndarray:
        return self.occupancy * self.filled @ self.filled.T
