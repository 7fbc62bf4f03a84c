"""Linearity and rotational symmetry, with a tolerance fit for optimised geometries. In bohr."""

import numpy as np
from scipy.spatial.distance import cdist

_OFF_AXIS = 0.03  # what an atom of a linear molecule may be
_MISMATCH = 0.06  # between an atom's image and the atom that it stands for


def centred(positions: np.ndarray, masses: np.ndarray) -> np.ndarray:
    return positions - masses @ positions / masses.sum()


def rotation_axes(positions: np.ndarray) -> np.ndarray:
    """Those about which the atoms can turn: none for an atom, two for a line, or three."""
    if len(positions) == 1:
        return np.zeros((0, 3))
    positions = positions - positions.mean(0)
    axes = np.linalg.eigh(positions.T @ positions)[1].T
    return axes[:2] if np.linalg.norm(positions @ axes[:2].T, axis=1).max() < _OFF_AXIS else axes


def principal_moments(positions: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of inertia, rising, and their axes as rows."""
    arms = centred(positions, masses)
    spread = (arms.T * masses) @ arms
    moments, axes = np.linalg.eigh(np.trace(spread) * np.eye(3) - spread)
    return moments, axes.T


def rigid_motions(
    positions: np.ndarray, masses: np.ndarray, axes: np.ndarray | None = None
) -> np.ndarray:
    """Orthonormal rows: translations and rotations, in mass-weighted coordinates."""
    arms = centred(positions, masses)
    motions = [np.broadcast_to(axis, arms.shape) for axis in np.eye(3)]
    motions += [
        np.cross(axis, arms) for axis in (rotation_axes(positions) if axes is None else axes)
    ]
    weighted = np.array(motions) * np.sqrt(masses)[:, None]
    return np.linalg.qr(weighted.reshape(len(motions), -1).T)[0].T


def best_turn(points: np.ndarray, targets: np.ndarray, proper: bool = True) -> np.ndarray:
    """The R for which points @ R is nearest the targets. Unless `proper`, it also reflects."""
    left, _, right = np.linalg.svd(points.T @ targets)
    left[:, 2] *= np.sign(np.linalg.det(left @ right)) * (1 if proper else -1)
    return left @ right


def symmetry_operations(
    positions: np.ndarray, kinds: np.ndarray, proper: bool, mismatch: float = _MISMATCH
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each one's matrix and the atom that each atom goes to, for atoms that are not in a line.

    Two atoms fix an operation, so each pair of like atoms is tried as their image.
    """
    positions = positions - positions.mean(0)
    radii, unlike = np.linalg.norm(positions, axis=1), 1e9 * (kinds[:, None] != kinds)
    first = radii.argmax()
    second = np.linalg.norm(np.cross(positions, positions[first]), axis=1).argmax()
    apart, found = cdist(positions, positions), {}
    like = [
        np.flatnonzero(abs(radii - radii[n]) + unlike[n] < 2 * mismatch) for n in (first, second)
    ]
    for one in like[0]:
        for other in like[1][abs(apart[one, like[1]] - apart[first, second]) < 2 * mismatch]:
            turn = best_turn(positions[[first, second]], positions[[one, other]], proper)
            images = (cdist(positions @ turn, positions) + unlike).argmin(1)
            turn = best_turn(positions, positions[images], proper)
            off = np.linalg.norm(positions @ turn - positions[images], axis=1).max()
            if off < mismatch and len(set(images)) == len(images):
                found[tuple(images)] = turn, images
    return list(found.values())


def point_group(
    positions: np.ndarray, kinds: np.ndarray, mismatch: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Rotations and reflections. None for atoms in a line."""
    kinds_of_turn = (True, False) if len(rotation_axes(positions)) == 3 else ()
    return [
        x
        for proper in kinds_of_turn
        for x in symmetry_operations(positions, kinds, proper, mismatch)
    ]


def symmetry_number(positions: np.ndarray, kinds: np.ndarray) -> int:
    """How many rotations map the molecule onto itself. Atoms of unlike `kinds` do not match."""
    if (axes := len(rotation_axes(positions))) == 3:
        return len(symmetry_operations(positions, kinds, True))
    positions = positions - positions.mean(0)
    mirrored = cdist(-positions, positions) + 1e9 * (kinds[:, None] != kinds)
    return 2 if axes and mirrored.min(1).max() < _MISMATCH + _OFF_AXIS else 1
