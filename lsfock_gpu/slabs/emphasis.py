"""Scale polarisation functions down, for a store that is only a model of K.

Electrons hardly occupy them, yet they have most of the integrals, and the dearest. Scaled, their
integrals are rounded more coarsely, and most of those with two such functions drop out.
"""

import numpy as np
from pyscf import gto

from lsfock_gpu.integrals.sites import contraction_coefficients
from lsfock_gpu.molecule.writing import element_of

_WEIGHTS = 1.0, 0.3, 0.05  # by how far the angular momentum is above the element's own
_FIRST_ELEMENTS = 3, 21, 57  # that fill p, d and f
_DIFFUSE = 0.25  # an exponent; such functions are nearly dependent, and need all their digits
USUAL_EXCHANGE = 0.2  # B3LYP's share, for which a model of K is tuned


def _shell_weight(mol: gto.Mole, shell: int, exchange: float) -> float:
    number = gto.charge(element_of(mol, mol.bas_atom(shell)))
    above = mol.bas_angular(shell) - np.searchsorted(_FIRST_ELEMENTS, number, "right")
    if above <= 0 or not number or mol.bas_exp(shell).min() < _DIFFUSE:
        return 1.0
    if mol.cart and mol.bas_angular(shell) > 1:  # it hides an s or a p function
        return 1.0
    return _WEIGHTS[min(above, 2)] ** ((USUAL_EXCHANGE / max(exchange, USUAL_EXCHANGE)) ** 0.25)


def scale_polarisation(mol: gto.Mole, exchange: float) -> np.ndarray:
    """In place, and less so for a large share of exact exchange. Returns each function's weight."""
    places, weights = mol._bas[:, gto.PTR_COEFF].tolist(), dict[int, float]()
    for shell, place in enumerate(places):  # like atoms share their coefficients
        if place not in weights:
            weights[place] = _shell_weight(mol, shell, exchange)
            contraction_coefficients(mol, shell)[:] *= weights[place]
    return np.repeat([weights[place] for place in places], np.diff(mol.ao_loc))
