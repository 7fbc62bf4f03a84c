"""`lsfock-gpu run`: one SCF."""

import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from pyscf import lib

from lsfock_gpu.cli import ranks
from lsfock_gpu.cli.job import describe_molecule, molecule_of, options_of
from lsfock_gpu.cli.summary import print_summary, summarise
from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.errors import LsfockError
from lsfock_gpu.fock.opening import for_rank
from lsfock_gpu.fock.stored import Build, StoredIntegrals
from lsfock_gpu.options import check_range
from lsfock_gpu.scf.adapter import attach
from lsfock_gpu.scf.depot import Depot
from lsfock_gpu.scf.methods import make_method
from lsfock_gpu.scf.orbitals import LastDensity, check_output, read_guess, write_output

NOT_CONVERGED = 3


class _Cycles:
    """Prints a line for each cycle, and keeps the density that a later run could resume from."""

    def __init__(self, mf: Any, terminal: Terminal, last: LastDensity | None) -> None:
        self._stores: dict[float, StoredIntegrals] = mf._holding(mf.mol).stores
        self._terminal, self._last = terminal, last
        self._seen: dict[float, int] = {}
        self.change = 0.0

    def _show(
        self, label: object, energy: str, change: str, builds: list[tuple[Build, int]]
    ) -> None:
        seconds, read, used, size = np.sum([build[:4] for build, _ in builds], axis=0)
        share = used / max(sum(nonzero for _, nonzero in builds), 1)
        self._terminal.note(
            f"{label:>5} {energy:>18} {change:>10} {share:9.0%} {size / seconds / 1e9:6.2f} "
            f"{read / max(size, 1):9.0%} {seconds:8.2f} s"
        )

    def __call__(self, state: dict[str, Any]) -> None:
        if not state["cycle"]:
            self._terminal.note(
                "cycle        energy (Eh)     change integrals   GB/s from disk    J and K"
            )
        builds = []
        for omega, stored in self._stores.items():
            # In the first cycle, half of the builds were the guess's.
            start = self._seen.get(omega, len(stored.builds) // 2)
            nonzero = max(
                sum(share.nonzero for share in stored.shares),
                *(b.integrals_used for b in stored.builds),
            )
            builds += [(build, nonzero) for build in stored.builds[start:]]
            self._seen[omega] = len(stored.builds)
        self.change = state["e_tot"] - state["last_hf_e"]
        self._show(state["cycle"] + 1, f"{state['e_tot']:.10f}", f"{self.change:.2e}", builds)
        if self._last:
            self._last.write(state["dm"])


def configured_method(arguments: Namespace, mol: Any) -> tuple[Any, str]:
    check_range("--conv-tol", arguments.conv_tol, 1e-14, 1)
    check_range("--max-cycles", arguments.max_cycles, 1, 100_000, whole=True)
    check_range("--level-shift", arguments.level_shift, 0, 100)
    if arguments.output:
        check_output(arguments.output, mol)
    mf, name = make_method(mol, arguments.method, arguments.grid)
    settings = arguments.conv_tol, arguments.max_cycles, arguments.level_shift
    mf.conv_tol, mf.max_cycle, mf.level_shift = settings
    return mf, name


def _open_store(mf: Any, with_guess: bool) -> tuple[StoredIntegrals, np.ndarray | None]:
    """The core Hamiltonian and the guess are made meanwhile: the set-up leaves cores idle."""
    if (spare := lib.num_threads() - 1) < 1:
        return mf._stored(mf.mol, 0.0), None
    # OpenMP keeps a thread count for the calling thread alone.
    aside = ThreadPoolExecutor(1, initializer=lib.num_threads, initargs=(spare,))
    try:
        hcore = aside.submit(mf.get_hcore)
        guess = aside.submit(mf.get_init_guess, mf.mol, mf.init_guess) if with_guess else None
        stored = mf._stored(mf.mol, 0.0)
        known = hcore.result()
        mf.get_hcore = lambda *_: known
        return stored, guess.result() if guess else None
    finally:
        aside.shutdown(cancel_futures=True)


def _solve(arguments: Namespace, terminal: Terminal, depot: Depot) -> int:
    mol = molecule_of(arguments, terminal)
    mf, method = configured_method(arguments, mol)
    guess = read_guess(mf, arguments.guess) if arguments.guess else None
    terminal.note(
        f"{method} on {describe_molecule(mol)}, charge {mol.charge}, multiplicity {mol.spin + 1}"
    )
    mf = attach(mf, depot, arguments.algorithm, arguments.refine)
    mf._holding(mol)  # any refusal of the threshold or the size comes first
    folder = for_rank(depot.options, 0).store
    last = LastDensity(folder, mf, f"{method} {arguments.grid}", terminal) if folder else None
    resumable = last if last and not arguments.guess else None
    stored, fresh = _open_store(mf, guess is None and not (resumable and resumable.exists()))
    if any(share.reused for share in stored.shares):
        terminal.note(f"Reusing the store in {depot.options.store}.")
    if resumable:
        guess = resumable.read()
    if not (stored.storage.kept and stored.storage.kept.writable):
        last = None
    mf.callback = cycles = _Cycles(mf, terminal, last)
    try:
        mf.kernel(fresh if guess is None else guess)
    except np.linalg.LinAlgError as error:
        raise LsfockError(
            f"the SCF broke down ({error}). Try another --guess or a --level-shift."
        ) from error
    if last and mf.converged:
        last.remove()

    stores = list(mf._holding(mol).stores.values())
    for each in stores:
        depot.take_stock(each)
    result = summarise(
        mf, method, stores, abs(cycles.change), time.perf_counter() - arguments.started
    )
    if arguments.json:
        terminal.json(result)
    else:
        print_summary(result, terminal)
    if arguments.output:
        write_output(arguments.output, mf)
    if not mf.converged:
        terminal.warn(
            f"the SCF did not converge in {mf.cycles} cycles. Try more --max-cycles, "
            "--level-shift 0.3, another --guess (atom, huckel, or a .chk file from a smaller "
            "basis), and check the geometry, charge and multiplicity."
        )
    return 0 if mf.converged else NOT_CONVERGED


def main(arguments: Namespace, terminal: Terminal) -> int:
    def work(team: Any) -> int:
        depot = Depot(options_of(arguments), team, terminal)
        return team.lead(lambda: _solve(arguments, terminal, depot), depot.obey)

    return ranks.run_on_team(work, terminal)
