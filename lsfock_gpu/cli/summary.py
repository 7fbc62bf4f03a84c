"""The result of `run`, as JSON and as text."""

from typing import Any

import numpy as np
from pyscf.data import nist

from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.fock.recipe import formula
from lsfock_gpu.fock.stored import StoredIntegrals
from lsfock_gpu.units import size_text, time_text


def summarise(
    mf: Any, method: str, stores: list[StoredIntegrals], last_change: float, seconds: float
) -> dict[str, Any]:
    mol, shares = mf.mol, [share for stored in stores for share in stored.shares]
    energies, filled = np.ravel(mf.mo_energy), np.ravel(mf.mo_occ) > 0
    builds = sorted(
        (build for stored in stores for build in stored.builds), key=lambda b: b.finished
    )
    nonzero = sum(share.nonzero for share in shares)
    by_rank = list(zip(*(stored.shares for stored in stores), strict=True))
    return {
        "energy": float(mf.e_tot),
        "converged": bool(mf.converged),
        # What is left to converge is about the last change; sums of doubles set a floor.
        "error_estimate": float(mf.error_estimate + last_change + 4e-15 * abs(mf.e_tot)),
        "method": method,
        "formula": formula(mol),
        "basis": mol.basis_name,
        "cartesian": bool(mol.cart),
        "basis_functions": int(mol.nao),
        "charge": mol.charge,
        "multiplicity": mol.spin + 1,
        "cycles": int(mf.cycles),
        "homo": float(energies[filled].max()),
        "lumo": float(energies[~filled].min()) if not filled.all() else None,
        "spin_squared": float(mf.spin_square()[0]) if np.ndim(mf.make_rdm1()) == 3 else None,
        "threshold": stores[0].threshold,
        "device": shares[0].device,
        "store": {
            "nonzero": nonzero,
            "bytes": sum(share.bytes for share in shares),
            "reused": any(share.reused for share in shares),
            "recomputed_fraction": sum(share.recomputed_nonzero for share in shares)
            / max(nonzero, 1),
        },
        "seconds": {
            "total": seconds,
            "store": sum(max(share.store_seconds for share in stored.shares) for stored in stores),
            "fock": sum(build.seconds for build in builds),
        },
        "fock_builds": [
            {"seconds": b.seconds, "bytes_read": b.bytes_read, "integrals_used": b.integrals_used}
            for b in builds
        ],
        "ranks": [
            {
                "device": own[0].device,
                "threads": own[0].threads,
                "slabs": sum(share.slabs for share in own),
                "nonzero": sum(share.nonzero for share in own),
                "store_seconds": sum(share.making_seconds for share in own),
                "fock_seconds": sum(share.build_seconds for share in own),
            }
            for own in by_rank
        ],
    }


def print_summary(result: dict[str, Any], terminal: Terminal) -> None:
    store, seconds, ranks = result["store"], result["seconds"], result["ranks"]
    kind = "Cartesian" if result["cartesian"] else "spherical"
    outcome = "converged in" if result["converged"] else "NOT CONVERGED after"
    rows = [
        (
            "Molecule",
            f"{result['formula']}, charge {result['charge']}, "
            f"multiplicity {result['multiplicity']}",
        ),
        (
            "Method",
            f"{result['method']}/{result['basis']}, {result['basis_functions']:,} {kind} functions",
        ),
        ("Energy", f"{result['energy']:.10f} Eh, {outcome} {result['cycles']} cycles"),
        (
            "Error estimate",
            f"{result['error_estimate']:.1e} Eh at threshold {result['threshold']:g}",
        ),
    ]
    for name in ("homo", "lumo"):
        if (level := result[name]) is not None:
            rows.append((name.upper(), f"{level:.6f} Eh ({level * nist.HARTREE2EV:.3f} eV)"))
    if result["spin_squared"] is not None:
        pure = (result["multiplicity"] ** 2 - 1) / 4
        rows.append(("<S^2>", f"{abs(result['spin_squared']):.4f} (a pure state has {pure:g})"))
    size = f"{store['nonzero']:,} integrals, {size_text(store['bytes'])}"
    if store["recomputed_fraction"]:
        size += f", {store['recomputed_fraction']:.0%} recomputed in every build"
    else:
        size += f", {store['bytes'] / max(store['nonzero'], 1):.2f} bytes each"
    rest = max(seconds["total"] - seconds["store"] - seconds["fock"], 0)
    rows += [
        ("Store", size + ", reused" * store["reused"]),
        ("Device", f"{result['device'].upper()}, {sum(rank['threads'] for rank in ranks)} threads"),
        (
            "Time",
            f"{time_text(seconds['total'])}: store {time_text(seconds['store'])}, "
            f"{len(result['fock_builds'])} Fock builds {time_text(seconds['fock'])}, "
            f"start-up and the rest of the SCF {time_text(rest)}",
        ),
    ]
    if len(ranks) > 1:
        times = [rank["fock_seconds"] for rank in ranks]
        rows.append(
            ("Balance", f"{np.mean(times) / max(times):.0%} (mean over longest J and K time)")
        )
    terminal.say("")
    terminal.facts(rows)
    if len(ranks) > 1:
        terminal.say("")
        terminal.table(
            "Ranks",
            ("rank", "device", "threads", "slabs", "integrals", "store", "J and K"),
            (
                (
                    str(n),
                    r["device"],
                    str(r["threads"]),
                    str(r["slabs"]),
                    f"{r['nonzero']:,}",
                    time_text(r["store_seconds"]),
                    time_text(r["fock_seconds"]),
                )
                for n, r in enumerate(ranks)
            ),
        )
