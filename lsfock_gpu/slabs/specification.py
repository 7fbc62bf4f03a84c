"""Which integrals a store holds: the molecule, its identity and the rounding."""

import hashlib
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from pyscf import gto

from lsfock_gpu.errors import InputError
from lsfock_gpu.integrals.pairs import largest_bound
from lsfock_gpu.integrals.sites import Sites, contraction_coefficients, find_sites
from lsfock_gpu.runtime.compatibility import MOLECULE_NAMES, require_names
from lsfock_gpu.slabs.emphasis import scale_polarisation
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.manifest import Identity


def check_molecule(mol: object) -> None:
    if hasattr(type(mol), "lattice_vectors"):
        raise InputError("periodic cells (pyscf.pbc) are not supported. Use a molecular gto.Mole.")
    if isinstance(mol, gto.MoleBase):
        require_names(mol, MOLECULE_NAMES)
    if not isinstance(mol, gto.MoleBase) or mol.nbas == 0:
        raise InputError("a built PySCF molecule with basis functions is needed, as from gto.M().")
    if not np.isfinite(mol._env).all():
        raise InputError("the molecule's coordinates or basis are not all finite. Correct them.")


def formula(mol: gto.Mole) -> str:
    counts = Counter(
        mol.atom_pure_symbol(atom) for atom in range(mol.natm) if mol.atom_charge(atom)
    )
    order = sorted(counts, key=lambda s: (s != "C", s != "H" or "C" not in counts, s))
    return "".join(f"{s}{counts[s] if counts[s] > 1 else ''}" for s in order)


def identify(mol: gto.Mole, threshold: float) -> Identity:
    basis, text = hashlib.sha256(), {}
    for shell, (atom, *shape) in enumerate(mol._bas.tolist()):
        if tuple(shape) not in text:
            # Normalisation may differ in the last bits from one machine to the next.
            numbers = [*mol.bas_exp(shell), *contraction_coefficients(mol, shell).ravel()]
            text[tuple(shape)] = f"{shape[:3]}" + " ".join(f"{x + 0.0:.10e}" for x in numbers)
        basis.update(f"{atom} {text[tuple(shape)]};".encode())
    coordinates = (mol.atom_coords() + 0.0).astype("<f8")
    return Identity(
        geometry=hashlib.sha256(coordinates.tobytes()).hexdigest()[:32],
        basis=basis.hexdigest()[:32],
        cartesian=bool(mol.cart),
        omega=float(mol.omega or 0),
        threshold=threshold,
        basis_functions=int(mol.nao_nr()),
        formula=formula(mol),
        basis_name=vars(mol).get(
            "basis_name", mol.basis if isinstance(mol.basis, str) else "custom"
        )[:80],
    )


def snapshot(mol: gto.Mole) -> gto.Mole:
    """A copy whose integrals no later edit of `mol` can change."""
    copy = mol.copy(deep=False)
    copy._atm, copy._bas, copy._env = mol._atm.copy(), mol._bas.copy(), mol._env.copy()
    return copy


@dataclass(frozen=True, eq=False)
class StoreSpecification:
    mol: gto.Mole
    sites: Sites
    threshold: float
    step: float  # integrals are stored as whole multiples of this
    far_field: bool  # whether far blocks may be left out
    weights: np.ndarray | None = None  # by which `mol`'s functions are scaled

    @classmethod
    def of(
        cls, mol: gto.Mole, threshold: float, rounded: bool = True, far_field: bool = False
    ) -> "StoreSpecification":
        """Unrounded slabs keep about every bit of a double, for one use."""
        mol = snapshot(mol)
        sites = find_sites(mol)
        largest = largest_bound(sites) ** 2
        step = 2 * threshold if rounded else largest * 2.0**-54
        if largest / step > fmt.LARGEST_VALUE:
            raise InputError(
                f"this basis has integrals up to {largest:.3g}, which do not fit at threshold "
                f"{threshold:g}. Use {10 ** np.ceil(np.log10(largest / fmt.LARGEST_VALUE)):.0e} or "
                "more."
            )
        return cls(mol, sites, threshold, step, far_field)

    def for_exchange_model(self, exchange: float) -> "StoreSpecification":
        """`exchange` is K's share in the functional."""
        weights = scale_polarisation(mol := snapshot(self.mol), exchange)
        if weights.min() == 1:
            return self
        return replace(self, mol=mol, sites=find_sites(mol), weights=weights)
