"""The jobs whose exact results `record.py` takes from plain PySCF."""

from typing import NamedTuple

import numpy as np


def on_a_line(text):
    words = text.split()
    return "; ".join(f"{x} 0 0 {z}" for x, z in zip(words[::2], words[1::2], strict=True))


def hexagon(element, radius):
    angles = np.arange(6) * np.pi / 3
    return "; ".join(f"{element} {radius * np.cos(x)} {radius * np.sin(x)} 0" for x in angles)


BENZENE = f"{hexagon('C', 1.39)}; {hexagon('H', 2.48)}"
FORMAMIDE = (
    "C 0 0.42 0; O 1.2 0.23 0; N -0.94 -0.56 0; H -0.44 1.43 0; H -0.64 -1.52 0; H -1.92 -0.35 0"
)
C2H2 = on_a_line("H 0 C 1.06 C 2.26 H 3.32")
C4H = on_a_line("H 0 C 1.06 C 2.27 C 3.64 C 4.86")
C4H2 = on_a_line("H 0 C 1.06 C 2.27 C 3.64 C 4.85 H 5.91")
C6H2 = on_a_line("H 0 C 1.06 C 2.27 C 3.63 C 4.85 C 6.21 C 7.42 H 8.48")
C4N2 = on_a_line("N 0 C 1.16 C 2.53 C 3.73 C 5.10 N 6.26")
HC3N = on_a_line("H 0 C 1.06 C 2.27 C 3.64 N 4.80")
HC4I = on_a_line("H 0 C 1.06 C 2.27 C 3.64 C 4.85 I 6.84")


class Job(NamedTuple):
    atoms: str
    basis: str
    method: str = "hf"
    charge: int = 0
    spin: int = 0
    ecp: str | None = None
    grid: int | None = None
    solvent: float | None = None  # C-PCM's dielectric constant, static and optical
    gradient: bool = False
    states: int = 0
    tda: bool = False
    triplets: bool = False
    frequencies: bool = False


# Each is about the smallest that takes its path at default settings.
ENERGIES = {
    "coarse grid": Job("ala:1", "def2-svp", "b3lyp", gradient=True),
    "fitted J": Job("ala:1", "def2-svp", "pbe", gradient=True),
    "scaled store": Job("ala:1", "def2-tzvp", "b3lyp"),
    "damping": Job("ala:1", "aug-cc-pvdz", "b3lyp"),
    "anchoring": Job("water:52", "sto-3g"),
    "far field and rotation": Job("ala-strand:7", "6-31g"),
    "large molecule": Job("water:84", "sto-3g"),
    "open shell": Job(FORMAMIDE, "aug-cc-pvdz", "b3lyp", 1, 1, gradient=True),
    "range separation": Job(FORMAMIDE, "aug-cc-pvdz", "wb97x", gradient=True),
    "solvent": Job(FORMAMIDE, "aug-cc-pvdz", "pbe0", solvent=78.4, gradient=True),
    "core potential": Job(HC4I, "def2-svpd", "b3lyp", ecp="def2-svpd", gradient=True),
}

# The least overlap eigenvalue of each is below 1e-5, but for C4H2 in aug-cc-pVDZ.
RESPONSES = {
    "benzene": Job(BENZENE, "aug-cc-pvdz", "b3lyp", states=3),
    "C6H2 B3LYP": Job(C6H2, "aug-cc-pvdz", "b3lyp", grid=1, states=3),
    "C6H2 CIS": Job(C6H2, "aug-cc-pvdz", states=4, tda=True),
    "C6H2 frequencies": Job(C6H2, "aug-cc-pvdz", frequencies=True),
    "C4H2 CIS": Job(C4H2, "aug-cc-pvdz", states=4, tda=True),
    "C4H2 frequencies": Job(C4H2, "aug-cc-pvdz", frequencies=True),
    "C4H2 frequencies, 6-31+G*": Job(C4H2, "6-31+g*", frequencies=True),
    "C4H2 TDHF": Job(C4H2, "6-311++g**", states=3),
    "C4H2 PBE": Job(C4H2, "6-31++g", "pbe", grid=2, states=4),
    "C4H2 triplets": Job(C4H2, "6-31+g*", "b3lyp", grid=2, states=3, tda=True, triplets=True),
    "C4H anion": Job(C4H, "6-31+g*", "cam-b3lyp", -1, grid=2, states=3),
    "C4H radical": Job(C4H, "6-31++g", spin=1, frequencies=True),
    "HC3N in a solvent": Job(HC3N, "6-31+g*", "pbe0", grid=2, solvent=2.0, states=3, tda=True),
    "HC3N frequencies": Job(HC3N, "6-31++g", "b3lyp", frequencies=True),
    "HC4I": Job(HC4I, "def2-svpd", ecp="def2-svpd", states=3, tda=True),
    "C2H2 TPSS": Job(C2H2, "def2-tzvpd", "tpss", grid=2, states=3, tda=True),
    "benzene CIS": Job(BENZENE, "6-31++g", states=4, tda=True),
    "C4N2 frequencies": Job(C4N2, "6-31++g", frequencies=True),
}
