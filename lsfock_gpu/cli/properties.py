"""`--charges` and `--cube`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto

from lsfock_gpu.analysis.charges import Charges, charge_kinds
from lsfock_gpu.analysis.populations import mayer_bond_orders
from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.errors import InputError
from lsfock_gpu.jobs.cubes import cube_names, write_cubes
from lsfock_gpu.jobs.delivery import Delivery
from lsfock_gpu.jobs.job import Job, Result
from lsfock_gpu.runtime.machine import nearest_existing
from lsfock_gpu.store.files import check_writable

_LEAST_BOND = 0.1


class Properties:
    """Bad names are refused by the constructor."""

    def __init__(self, arguments: Namespace, job: Job, mol: gto.Mole, terminal: Terminal) -> None:
        self._terminal, self._folder = terminal, arguments.cube_dir or Path()
        self._kinds = [] if arguments.charges is None else charge_kinds(arguments.charges)
        self._cubes = [] if arguments.cube is None else cube_names(arguments.cube, job, mol)
        if arguments.cube_dir and not self._cubes:
            raise InputError("--cube-dir is for cube files. Add --cube, as in --cube homo.")
        for name in self._cubes:
            check_writable(nearest_existing(self._folder.absolute()) / f"{name}.cube")

    def summarise(self, result: Result) -> dict[str, Any]:
        if not self._kinds:
            return {}
        mol, dms = result.solution.mol, result.solution.spin_densities
        charges, orders = Charges(mol, dms, result.pool), mayer_bond_orders(mol, dms)
        spins = {
            kind: charges.spins(kind) for kind in self._kinds if len(result.solution.densities) == 2
        }
        bonds = np.argwhere(np.triu(orders, 1) >= _LEAST_BOND).tolist()
        return {
            "charges": {kind: charges.of_kind(kind).tolist() for kind in self._kinds},
            "spins": {kind: x.tolist() for kind, x in spins.items() if x is not None},
            "bond_orders": [
                {"atoms": [a + 1, b + 1], "order": float(orders[a, b])} for a, b in bonds
            ],
        }

    def print(self, found: dict[str, Any], labels: list[str]) -> None:
        names = [f"{label}{n}" for n, label in enumerate(labels, 1)]
        for title, key in (("Charges", "charges"), ("Spins", "spins")):
            if columns := found.get(key):
                rows = zip(names, np.transpose([*columns.values()]).round(4) + 0.0, strict=True)
                self._terminal.say("")
                self._terminal.table(
                    title, ("atom", *columns), ((x, *(f"{z:.4f}" for z in y)) for x, y in rows)
                )
        if bonds := found.get("bond_orders"):
            lines = (
                ("-".join(names[n - 1] for n in x["atoms"]), f"{x['order']:.3f}") for x in bonds
            )
            self._terminal.table("Mayer bond orders", ("bond", "order"), lines)

    def write_cubes(self, result: Result, delivery: Delivery) -> None:
        if self._cubes:
            write_cubes(self._cubes, self._folder, result, delivery, self._terminal)
