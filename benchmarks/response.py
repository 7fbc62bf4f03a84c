"""Stacks of densities, TDHF and B3LYP through `apply`, beside plain PySCF."""

import argparse
import multiprocessing
import statistics
import time
from collections.abc import Callable
from typing import Any

from common import molecule, seconds, table

import lsfock_gpu

Row = tuple[str, str, str]
Calls = list[tuple[float, Any]]  # the seconds and the density of each


def record(owner: Any, method: str, note: Callable[[tuple[float, Any]], None]) -> None:
    inner = getattr(owner, method)

    def outer(*args: Any, **kwargs: Any) -> Any:
        start, result = time.perf_counter(), inner(*args, **kwargs)
        note((time.perf_counter() - start, args[3 if method == "nr_rks" else 1]))
        return result

    setattr(owner, method, outer)


def stack(mol: Any) -> list[Row]:
    import numpy as np

    dms = np.random.default_rng(0).uniform(-0.1, 0.1, (10, mol.nao, mol.nao))
    dms += dms.transpose(0, 2, 1)
    with lsfock_gpu.FockBuilder(mol, cache=0, screening=0) as builder:
        rounds = [[seconds(lambda x=x: builder.jk(x)) for x in (dms[0], dms)] for _ in range(5)]
    ratio = statistics.median(ten / one for one, ten in rounds)
    return [("ten densities over one, streamed", f"{ratio:.1f}", f"8: {verdict(ratio <= 8)}")]


def _direct_tdhf(job: tuple[str, str], orbitals: dict[str, Any], pipe: Any) -> None:
    mf = molecule(*job).RHF().set(direct_scf_tol=1e-10, **orbitals)
    mf._is_mem_enough = lambda: False
    record(mf, "get_jk", lambda call: pipe.send((call[0], len(call[1]))))
    pipe.send(mf.TDHF().run(nstates=5).e.tolist())


def tdhf(job: tuple[str, str], patience: float) -> list[Row]:
    mf, calls = lsfock_gpu.apply(molecule(*job).RHF()).run(), Calls()
    record(mf, "get_jk", calls.append)
    solver = mf.TDHF().set(nstates=5)
    ours = seconds(solver.kernel)
    assert all(solver.converged)
    print(f"Ours took {ours:.0f} s. PySCF may take {patience:g} times that.", flush=True)
    orbitals = {name: getattr(mf, name) for name in ("mo_coeff", "mo_energy", "mo_occ", "e_tot")}
    context, done, energies = multiprocessing.get_context("spawn"), [], None
    pipe, other_end = context.Pipe()
    peer = context.Process(target=_direct_tdhf, args=(job, orbitals, other_end))
    peer.start()
    start = time.perf_counter()
    while not energies and pipe.poll(max(start + patience * ours - time.perf_counter(), 0)):
        if isinstance(message := pipe.recv(), list):
            energies = message
        else:
            done.append(message)
    theirs = time.perf_counter() - start
    peer.kill()
    ratio, vectors = theirs / ours, sum(len(dm) for _, dm in calls)
    state = "finished" if energies else f"stopped after {sum(n for _, n in done)} trial vectors"
    outcome = verdict(ratio >= 10) if energies or ratio >= 10 else "undecided"
    rows = [
        (f"five TDHF states, {vectors} trial vectors: ours (s)", f"{ours:.0f}", ""),
        (f"PySCF direct, {state} (s)", f"{theirs:.0f}", ""),
        ("ratio" + ", at least" * (not energies), f"{ratio:.1f}", f"10: {outcome}"),
    ]
    if done:
        same = sum(time for time, _ in done) / sum(time for time, _ in calls[: len(done)])
        rows.append((f"ratio of J and K in the first {len(done)} iterations", f"{same:.0f}", ""))
    if energies:
        rows.append(("largest difference (Eh)", f"{abs(solver.e - energies).max():.0e}", ""))
    return rows


def b3lyp(mol: Any) -> list[Row]:
    from pyscf import scf

    from lsfock_gpu.runtime import machine

    rows, builds = [], Calls()
    for name, wrap in (
        ("ours", lsfock_gpu.apply),
        ("in-core", lambda mf: mf),
        ("density-fitted", lambda mf: mf.density_fit()),
    ):
        mf, grid = wrap(mol.RKS(xc="b3lyp").set(max_memory=machine.free_memory() / 1e6)), Calls()
        record(mf._numint, "nr_rks", grid.append)
        if name == "ours":
            record(mf, "get_jk", builds.append)
        whole = seconds(mf.kernel)
        assert mf.converged and (name != "in-core" or mf._eri is not None)
        share = sum(time for time, _ in grid) / whole
        rows.append((f"B3LYP, {name} (s)", f"{whole:.0f}, {share:.0%} of it the grid", ""))
        vars(mf).clear()  # frees the integrals now
    direct = scf.hf.SCF(mol).set(direct_scf_tol=1e-10)
    for cycle in (1, len(builds) // 2, len(builds) - 2):
        change = builds[cycle][1] - builds[cycle - 1][1]  # as PySCF's direct mode contracts
        ratio = seconds(lambda x=change: direct.get_jk(mol, x)) / builds[cycle][0]
        label = f"J and K of cycle {cycle} of {len(builds) - 2}: direct over ours"
        rows.append((label, f"{ratio:.0f}", f"30: {verdict(ratio >= 30)}"))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", default="ala:2")
    parser.add_argument("--basis", default="def2-svp")
    parser.add_argument("--parts", default="stack,b3lyp,tdhf")
    parser.add_argument(
        "--patience", type=float, default=11, help="stop PySCF's TDHF at this multiple of our time"
    )
    arguments = parser.parse_args()
    job = arguments.molecule, arguments.basis
    parts = {
        "stack": lambda: stack(molecule(*job)),
        "b3lyp": lambda: b3lyp(molecule(*job)),
        "tdhf": lambda: tdhf(job, arguments.patience),
    }
    for name in arguments.parts.split(","):
        table(f"{name}: {', '.join(job)}", ("figure", "measured", "target"), parts[name]())


if __name__ == "__main__":
    main()
