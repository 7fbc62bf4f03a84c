"""What several commands take from their arguments."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

from pyscf import gto, scf

from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.jobs.job import Job
from lsfock_gpu.methods.names import own_basis, split_level
from lsfock_gpu.molecule.loading import Specification, load_molecule
from lsfock_gpu.options import Options
from lsfock_gpu.slabs.specification import formula

# PySCF's own temporary files would outlive a process that is killed.
scf.hf.MUTE_CHKFILE = True


def options_of(arguments: Namespace) -> Options:
    return Options.parse(**{f.name: getattr(arguments, f.name, None) for f in fields(Options)})


def job_of(arguments: Namespace) -> Job:
    given = {f.name: getattr(arguments, f.name) for f in fields(Job) if f.name in arguments}
    given["method"] = split_level(arguments.method, arguments.basis)[0]
    return Job(**given)


def molecule_of(arguments: Namespace, terminal: Terminal, name: str | None = None) -> gto.Mole:
    given: dict[str, Any] = {
        f.name: getattr(arguments, f.name, None) for f in fields(Specification)[1:]
    }
    method, basis = split_level(getattr(arguments, "method", ""), arguments.basis)
    given["basis"] = basis if basis is not None else own_basis(method) or Specification.basis
    return load_molecule(
        Specification(arguments.molecule if name is None else name, **given), terminal
    )


def describe_molecule(mol: gto.Mole) -> str:
    kind = "Cartesian" if mol.cart else "spherical"
    return f"{formula(mol)}, {mol.basis_name}: {mol.nao:,} {kind} basis functions"
