"""A model surface for a search to take its first Hessian from: GFN2-xTB, by tblite."""

from typing import Any

import numpy as np

_STEP = 1e-2  # bohr
_MOST_ATOMS, _LAST_ELEMENT = 80, 86


class TightBinding:
    """Its methods return None where it is not installed, or fails."""

    def __init__(self, numbers: np.ndarray, charge: int, unpaired: int) -> None:
        self._molecule = numbers, float(charge), unpaired
        self._calculator: Any = None
        self._last: Any = None
        self._works = 1 < len(numbers) <= _MOST_ATOMS and numbers.max() <= _LAST_ELEMENT

    def gradient(self, positions: np.ndarray) -> np.ndarray | None:
        if not self._works:
            return None
        try:
            from tblite.interface import Calculator

            positions, (numbers, charge, unpaired) = positions.reshape(-1, 3), self._molecule
            if self._calculator is None:
                self._calculator = Calculator("GFN2-xTB", numbers, positions, charge, unpaired)
                self._calculator.set("verbosity", 0)
                self._calculator.set("accuracy", 0.3)
            self._calculator.update(positions)
            self._last = self._calculator.singlepoint(self._last)
            gradient = self._last.get("gradient").ravel()
        except (ImportError, OSError, RuntimeError, ValueError):
            gradient = np.array([np.nan])
        self._works = bool(np.isfinite(gradient).all())
        return gradient if self._works else None

    def hessian(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The gradient too."""
        start, rows = self.gradient(positions), []
        for shift in _STEP * np.eye(positions.size):
            # Central, or the error would break the molecule's symmetry and swamp its torsions.
            ahead, behind = (self.gradient(positions.ravel() + x) for x in (shift, -shift))
            if start is None or ahead is None or behind is None:
                return None
            rows.append((ahead - behind) / (2 * _STEP))
        assert start is not None
        return start, (np.array(rows) + np.transpose(rows)) / 2
