"""The paper's Tables 2, 3 and 4."""

import time
from functools import cache

import numpy as np
from common import command, molecule, table
from pyscf import gto

import lsfock_gpu
from paper_parts.growth import grow

_BOHR = 0.52917724924  # the paper's
_TWO_CENTRE = {
    0.6: (6.554181989463915e-1, 5.482973740079550e-1),
    1: (4.980644757727490e-1, 4.322272962735285e-1),
    2: (2.645470381932461e-1, 2.489481693180657e-1),
    4: (1.322943123099960e-1, 1.300701033377158e-1),
    6: (8.819620820666761e-2, 8.752217465970426e-2),
    60: (8.819620820666759e-3, 8.818934900256092e-3),
    600: (8.819620820666760e-4, 8.819613960273960e-4),
    60000: (8.819620820666761e-6, 8.819620819980713e-6),
}
_BY_SIZE = {10: (11.4, 13.9, 19.8, 25.2, 29.7), 90: (5.8, 10.9, 19.1, 27.9, 36.4)}
_DENSITY = {
    10: (2.6, 11.9, 26.5, 38.2, 45.5),
    20: (1.4, 6.7, 15.7, 24.1, 30.9),
    30: (1.0, 4.6, 11.1, 17.2, 22.5),
    60: (0.5, 2.4, 5.9, 9.3, 12.4),
}


@cache
def scf_densities(residues: int, basis: str) -> tuple[np.ndarray, np.ndarray]:
    """The converged RHF density of a helix, and its change three cycles earlier."""
    mf, history = lsfock_gpu.apply(molecule(f"ala:{residues}", basis).RHF(), threshold=1e-8), []
    mf.run(conv_tol=1e-8, callback=lambda state: history.append(np.array(state["dm"])))
    assert mf.converged
    return history[-1], history[-4] - history[-5]


def _two_centre(distance: float) -> list[str]:
    atoms = [("H", (0, 0, z / _BOHR)) for z in (0, distance)]
    mol = gto.M(atom=atoms, unit="bohr", basis={"H": [[0, [0.5, 1]], [1, [0.5, 1]]]})
    with lsfock_gpu.FockBuilder(mol, threshold=1e-14, screening=0, far_field="off") as builder:
        ours = [builder.jk(np.diag(np.eye(8)[n]))[0][n + 4, n + 4] for n in (0, 1)]
    pairs = zip(ours, _TWO_CENTRE[distance], strict=True)
    return [f"{distance:g}", *(text for x, y in pairs for text in (f"{x:.12e}", f"{x - y:.0e}"))]


def _percentages(number: int, residues: int) -> np.ndarray:
    if number == 3:
        cutoffs = ",".join(f"1e-{n}" for n in range(4, 9))
        rows = command("count", f"ala:{residues}", "--cutoffs", cutoffs)["counts"]
        counts = [row["integrals"] for row in rows]
        return 100 * np.diff([0, *counts]) / counts[-1]
    one_spin = np.abs(np.tril(scf_densities(residues, "6-31g")[0] / 2))
    return np.array([100 * np.mean(one_spin > 10.0**-n) for n in range(2, 7)])


def reproduce(allowance: float, full: bool) -> None:
    start = time.perf_counter()
    heads = "R (Å)", "(ss,ss)", "less the paper's", "(xx,xx)", "less the paper's"
    table("Table 2", heads, [_two_centre(distance) for distance in _TWO_CENTRE])
    papers = {3: _BY_SIZE, 4: _DENSITY}
    sizes = {number: list(rows)[: None if full else 1] for number, rows in papers.items()}
    results = grow(sizes, _percentages, allowance - (time.perf_counter() - start))
    for number, first in ((3, 4), (4, 2)):
        rows = []
        for (residues, paper), ours in zip(papers[number].items(), results[number], strict=False):
            rows.append((f"Ala{residues}, paper", *paper))
            rows.append((f"Ala{residues}, ours", *ours.round(1)))
        table(f"Table {number}", ("", *(f"1e-{first + n}" for n in range(5))), rows)
