"""Sites (the shells of one atom that share exponents) and the domains that cluster them."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyscf import gto

from lsfock_gpu.errors import InputError
from lsfock_gpu.integrals.hermite import MAX_MOMENTUM, Momenta
from lsfock_gpu.runtime.compatibility import unsupported_pyscf
from lsfock_gpu.simd.values import WIDTH

DOMAIN = WIDTH  # functions in a domain at most, so that a tile fits a GPU block's shared memory
_DOMAIN_AIM = 29
_SITE_FUNCTIONS = 15  # a larger general contraction is split


@dataclass(frozen=True, eq=False)
class Kind:
    """What the sites of like atoms have in common."""

    momenta: Momenta  # one for each contraction
    sizes: tuple[int, ...]  # functions in each contraction
    exponents: np.ndarray
    coefficients: np.ndarray  # [primitive, contraction], normalised as for libcint

    @cached_property
    def function_coefficients(self) -> np.ndarray:
        return np.repeat(self.coefficients, self.sizes, axis=1).T


@dataclass(frozen=True, eq=False)
class Sites:
    kinds: list[Kind]
    kind: np.ndarray
    atom: np.ndarray
    centre: np.ndarray  # bohr
    size: np.ndarray
    functions: np.ndarray  # PySCF's index of each function, site by site
    cartesian: bool

    def function_slots(self, site_slots: np.ndarray) -> np.ndarray:
        """The slot (DOMAIN * domain + place within it) of each of PySCF's functions."""
        slots = np.empty(len(self.functions), np.int64)
        slots[self.functions] = ranges(site_slots, self.size)
        return slots


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """range(start, start + count) for each start and count, end to end."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def starts_of(counts: np.ndarray | list[int]) -> np.ndarray:
    """Where each of consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def contraction_coefficients(mol: gto.Mole, shell: int) -> np.ndarray:
    """[primitive, contraction], as libcint reads them."""
    start, depth, count = mol._bas[shell, [gto.PTR_COEFF, gto.NPRIM_OF, gto.NCTR_OF]]
    return mol._env[start : start + depth * count].reshape(count, depth).T


def _check_layout(mol: gto.Mole) -> None:
    """If PySCF's private tables meant something else, every integral would be wrong."""
    for shell in np.unique(mol._bas[:, gto.PTR_COEFF], return_index=True)[1].tolist():
        exponents, first = mol.bas_exp(shell), contraction_coefficients(mol, shell)[:, 0]
        overlaps = gto.gaussian_int(2 * mol.bas_angular(shell) + 2, exponents[:, None] + exponents)
        norm = mol.intor_by_shell("int1e_ovlp_sph", (shell, shell))[0, 0]
        if not np.isclose(first @ overlaps @ first, norm, 1e-6, 0):
            raise unsupported_pyscf("it lays out or normalises basis functions differently")


def find_sites(mol: gto.Mole) -> Sites:
    first = mol.ao_loc
    groups: dict[tuple[int, bytes], list[list[tuple[int, range, np.ndarray]]]] = defaultdict(list)
    for shell in range(mol.nbas):
        momentum = int(mol.bas_angular(shell))
        size = int(first[shell + 1] - first[shell]) // int(mol.bas_nctr(shell))
        if momentum > MAX_MOMENTUM or size > DOMAIN:
            raise InputError(
                f"the basis has functions of angular momentum {momentum}; the limit is 7 "
                "(6 if Cartesian). Use a smaller basis."
            )
        parts = groups[mol.bas_atom(shell), mol.bas_exp(shell).tobytes()]
        for n, column in enumerate(contraction_coefficients(mol, shell).T):
            if not parts or sum(len(item[1]) for item in parts[-1]) + size > _SITE_FUNCTIONS:
                parts.append([])
            start = first[shell] + n * size
            parts[-1].append((momentum, range(start, start + size), column))

    _check_layout(mol)
    numbers: dict[tuple, int] = {}
    kinds: list[Kind] = []
    kind, atoms, functions = [], [], []
    for (atom, exponents), parts in groups.items():
        for part in parts:
            momenta, spans, columns = zip(*part, strict=True)
            coefficients = np.transpose(columns)
            key = momenta, exponents, coefficients.tobytes()
            if numbers.setdefault(key, len(kinds)) == len(kinds):
                used = coefficients.any(1)
                sizes = tuple(map(len, spans))
                kinds.append(
                    Kind(momenta, sizes, np.frombuffer(exponents)[used], coefficients[used])
                )
            kind.append(numbers[key])
            atoms.append(atom)
            functions += [function for span in spans for function in span]
    return Sites(
        kinds=kinds,
        kind=np.array(kind),
        atom=np.array(atoms, np.int64),
        centre=mol.atom_coords()[atoms],
        size=np.array([sum(k.sizes) for k in kinds])[kind],
        functions=np.array(functions),
        cartesian=bool(mol.cart),
    )


def along_widest_axis(items: np.ndarray, points: np.ndarray) -> np.ndarray:
    chosen = points[items]
    return items[np.argsort(chosen[:, np.ptp(chosen, axis=0).argmax()], kind="stable")]


def assign_slots(sites: Sites) -> np.ndarray:
    """Cluster sites into domains by bisection, and return each site's first slot."""

    def bisect(items: np.ndarray) -> list[np.ndarray]:
        total = sites.size[items].sum()
        if total <= DOMAIN:
            return [items]
        items, parts = along_widest_axis(items, sites.centre), -(-total // _DOMAIN_AIM)
        cut = np.abs(np.cumsum(sites.size[items])[:-1] - total * (parts // 2) / parts).argmin() + 1
        return bisect(items[:cut]) + bisect(items[cut:])

    slots = np.empty(len(sites.size), np.int64)
    for domain, items in enumerate(bisect(np.arange(len(slots)))):
        slots[items] = DOMAIN * domain + starts_of(sites.size[items])[:-1]
    return slots
