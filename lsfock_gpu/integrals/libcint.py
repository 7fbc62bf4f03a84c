"""Blocks with functions above g, computed by libcint into the engine's own output."""

import ctypes
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.integrals.engine import Side
from lsfock_gpu.integrals.sites import Sites, starts_of
from lsfock_gpu.simd.control import NULL, Cell, call_address, continue_if, span
from lsfock_gpu.simd.values import I32, WIDTH, Pointer, Traced, convert, maximum


class Shells(NamedTuple):
    """The basis in libcint's form, with a shell for each angular momentum of each site."""

    function: int  # the address of int2e
    derivative: int  # of int2e_ip1
    atoms: int
    shells: int
    is_spherical: int
    atm: np.ndarray
    bas: np.ndarray
    env: np.ndarray
    site_start: np.ndarray  # each site's first shell
    shell_start: np.ndarray  # each shell's first function, counted site by site


def describe(mol: gto.Mole, sites: Sites) -> Shells:
    env = list(mol._env)
    rows: list[list[tuple[int, ...]]] = []  # of each kind's shells
    sizes: list[list[int]] = []
    env[gto.PTR_EXPCUTOFF] = 0  # libcint's own default
    for kind in sites.kinds:
        depth, exponents = len(kind.exponents), len(env)
        env += [*kind.exponents, *kind.coefficients.T.ravel()]
        rows.append([])
        sizes.append([])
        for momentum, run in groupby(range(len(kind.momenta)), kind.momenta.__getitem__):
            first, count = (own := list(run))[0], len(own)
            rows[-1].append(
                (momentum, depth, count, 0, exponents, exponents + depth * (first + 1), 0)
            )
            sizes[-1].append(count * kind.sizes[first])
    bas = [(atom, *row) for atom, n in zip(sites.atom, sites.kind, strict=True) for row in rows[n]]
    function, derivative = (
        getattr(gto.moleintor.libcgto, f"{name}_{'cart' if sites.cartesian else 'sph'}")
        for name in ("int2e", "int2e_ip1")
    )
    return Shells(
        function=ctypes.cast(function, ctypes.c_void_p).value or 0,
        derivative=ctypes.cast(derivative, ctypes.c_void_p).value or 0,
        atoms=mol.natm,
        shells=len(bas),
        is_spherical=int(not sites.cartesian),
        atm=np.array(mol._atm, np.int32, order="C"),
        bas=np.array(bas, np.int32),
        env=np.array(env),
        site_start=starts_of([len(rows[n]) for n in sites.kind]),
        shell_start=starts_of([size for n in sites.kind for size in sizes[n]]),
    )


def _vanishes(basis: Traced, quartet: Pointer) -> Traced:
    """On one atom, two pairs meet only through a multipole that both of them have."""
    rows = [basis.bas + gto.BAS_SLOTS * quartet[n].to(np.int64) for n in range(4)]
    p, q, r, s = (row[gto.ATOM_OF] for row in rows)
    a, b, c, d = (row[gto.ANG_OF].to(np.int64) for row in rows)
    unlike = (2 * maximum(maximum(a, b), maximum(c, d)) > a + b + c + d) & (basis.is_spherical != 0)
    return (p == q) & (q == r) & (r == s) & (unlike | ((a + b + c + d) & 1 != 0))


def _shell_quartets(
    tables: Traced, sites: Sequence[Traced], block: Pointer, derivative: bool = False
) -> Iterator[tuple[list[Traced], Traced, Traced]]:
    """Call libcint on each quartet of shells of four sites, and go through its integrals.

    Yields the four functions within their sites, the place in `block`, and the block's size.
    """
    basis, quartet = tables.shells, Pointer.local(np.int32, 4)
    firsts = [basis.site_start[site] for site in sites]
    counts = [basis.site_start[site + 1] - basis.site_start[site] for site in sites]
    for number in span(counts[0] * counts[1] * counts[2] * counts[3]):
        starts, sizes = [], []
        for n, (first, place) in enumerate(zip(firsts, _digits(number, counts), strict=True)):
            quartet[n] = shell = first + place
            starts.append(basis.shell_start[shell] - basis.shell_start[first])
            sizes.append(basis.shell_start[shell + 1] - basis.shell_start[shell])
        if not derivative:
            continue_if(_vanishes(basis, quartet))
        call_address(
            basis.derivative if derivative else basis.function,
            *(block.ir, NULL, quartet.ir, basis.atm.ir, convert(basis.atoms, I32)),
            *(basis.bas.ir, convert(basis.shells, I32), basis.env.ir, NULL, NULL),
        )
        for n in span(size := sizes[0] * sizes[1] * sizes[2] * sizes[3]):
            yield [x + y for x, y in zip(starts, _digits(n, sizes), strict=True)], n, size


def _place(
    tables: Traced, bra: Side, sites: Sequence[Traced], functions: Sequence[Traced]
) -> Traced:
    """The row of a block, as the engine lays it out. Skips what a pair of one site leaves out."""
    a, b, c, d = functions
    continue_if(((sites[0] == sites[1]) & (a < b)) | ((sites[2] == sites[3]) & (c < d)))
    ab, cd = a * tables.site_size[sites[1]] + b, c * tables.site_size[sites[3]] + d
    return cd * bra.functions + ab


def evaluate_with_libcint(
    tables: Traced, work: Traced, bra: Side, ket: Side, scale: Traced
) -> None:
    """Traced: fill `work.double.out` as the engine would."""
    out = work.double.out
    for n in span(bra.functions * ket.functions):
        out.set_row(n, 0)
    for lane in span(work.bra.lanes[0]):
        sites = tables.a[bra.pair + lane], tables.b[bra.pair + lane], ket.a, ket.b
        for functions, n, _ in _shell_quartets(tables, sites, work.block):
            out[WIDTH * _place(tables, bra, sites, functions) + lane] = work.block[n] * scale


def add_derivatives_with_libcint(
    tables: Traced, work: Traced, bra: Side, ket: Side, weights: Pointer, gradient: Pointer
) -> None:
    """Traced: gradient[site, axis] += the derivative of the block's sum with `weights`."""
    for lane in span(work.bra.lanes[0]):
        sites = tables.a[bra.pair + lane], tables.b[bra.pair + lane], ket.a, ket.b
        # libcint differentiates its first function. The fourth site gets the reaction.
        for order in ((0, 1, 2, 3), (1, 0, 2, 3), (2, 3, 0, 1)):
            turned, totals = [sites[n] for n in order], [Cell(0.0) for _ in range(3)]
            for found, n, size in _shell_quartets(tables, turned, work.block, derivative=True):
                weight = weights[
                    WIDTH * _place(tables, bra, sites, [found[k] for k in order]) + lane
                ]
                for axis, total in enumerate(totals):
                    total.value += weight * work.block[axis * size + n]
            for axis, total in enumerate(totals):
                gradient[3 * turned[0] + axis] -= total.value
                gradient[3 * sites[3] + axis] += total.value


def _digits(number: Traced, bases: list[Traced]) -> list[Traced]:
    digits = []
    for base in bases:
        digits.append(number % base)
        number //= base
    return digits
