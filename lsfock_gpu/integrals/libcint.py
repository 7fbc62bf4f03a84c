"""Blocks with functions above g, computed by libcint into the engine's own output."""

import ctypes
from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.integrals.engine import Side
from lsfock_gpu.integrals.sites import Sites, starts_of
from lsfock_gpu.simd.control import NULL, call_address, continue_if, span
from lsfock_gpu.simd.values import I32, WIDTH, Pointer, Traced, convert


class Shells(NamedTuple):
    """The basis in libcint's form, with one shell for each contraction of each site."""

    function: int  # the address of int2e
    atoms: int
    shells: int
    atm: np.ndarray
    bas: np.ndarray
    env: np.ndarray
    site_start: np.ndarray  # each site's first shell
    shell_start: np.ndarray  # each shell's first function, counted site by site


def describe(mol: gto.Mole, sites: Sites) -> Shells:
    env, rows = list(mol._env), []
    env[gto.PTR_EXPCUTOFF] = 0  # libcint's own default
    for kind in sites.kinds:
        depth, exponents = len(kind.exponents), len(env)
        env += [*kind.exponents, *kind.coefficients.T.ravel()]
        rows.append(
            [
                (momentum, depth, 1, 0, exponents, exponents + depth * (n + 1), 0)
                for n, momentum in enumerate(kind.momenta)
            ]
        )
    bas = [(atom, *row) for atom, n in zip(sites.atom, sites.kind, strict=True) for row in rows[n]]
    function = getattr(gto.moleintor.libcgto, "int2e_cart" if sites.cartesian else "int2e_sph")
    return Shells(
        function=ctypes.cast(function, ctypes.c_void_p).value or 0,
        atoms=mol.natm,
        shells=len(bas),
        atm=np.array(mol._atm, np.int32, order="C"),
        bas=np.array(bas, np.int32),
        env=np.array(env),
        site_start=starts_of([len(rows[n]) for n in sites.kind]),
        shell_start=starts_of([size for n in sites.kind for size in sites.kinds[n].sizes]),
    )


def evaluate_with_libcint(
    tables: Traced, work: Traced, bra: Side, ket: Side, scale: Traced
) -> None:
    """Traced: fill `work.double.out` as the engine would."""
    basis, out, quartet = tables.shells, work.double.out, Pointer.local(np.int32, 4)
    for n in span(bra.functions * ket.functions):
        out.set_row(n, 0)
    for lane in span(work.bra.lanes[0]):
        sites = tables.a[bra.pair + lane], tables.b[bra.pair + lane], ket.a, ket.b
        firsts = [basis.site_start[site] for site in sites]
        counts = [basis.site_start[site + 1] - basis.site_start[site] for site in sites]
        for number in span(counts[0] * counts[1] * counts[2] * counts[3]):
            starts, sizes = [], []
            for n, (first, place) in enumerate(zip(firsts, _digits(number, counts), strict=True)):
                quartet[n] = shell = first + place
                starts.append(basis.shell_start[shell] - basis.shell_start[first])
                sizes.append(basis.shell_start[shell + 1] - basis.shell_start[shell])
            call_address(
                basis.function,
                *(work.block.ir, NULL, quartet.ir, basis.atm.ir, convert(basis.atoms, I32)),
                *(basis.bas.ir, convert(basis.shells, I32), basis.env.ir, NULL, NULL),
            )
            for n in span(sizes[0] * sizes[1] * sizes[2] * sizes[3]):
                a, b, c, d = (x + y for x, y in zip(starts, _digits(n, sizes), strict=True))
                continue_if(((sites[0] == sites[1]) & (a < b)) | ((ket.a == ket.b) & (c < d)))
                ab, cd = a * tables.site_size[sites[1]] + b, c * tables.site_size[ket.b] + d
                out[WIDTH * (cd * bra.functions + ab) + lane] = work.block[n] * scale


def _digits(number: Traced, bases: list[Traced]) -> list[Traced]:
    digits = []
    for base in bases:
        digits.append(number % base)
        number //= base
    return digits
