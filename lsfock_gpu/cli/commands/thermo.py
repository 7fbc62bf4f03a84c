"""`lsfock-gpu thermo`: the analysis of a kept Hessian, with no SCF."""

from argparse import Namespace

from lsfock_gpu.analysis.record import read_record
from lsfock_gpu.analysis.thermochemistry import Conditions, analyse
from lsfock_gpu.cli import plots, spectra
from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.cli.vibrations import (
    given_conditions,
    print_vibrations,
    summarise_vibrations,
    warn_of_vibrations,
)


def main(arguments: Namespace, terminal: Terminal) -> int:
    plots.check(arguments.plot)
    record = read_record(arguments.file)
    found = analyse(record, Conditions(**given_conditions(arguments)))
    name = f"{record.method}/{record.basis}"
    if arguments.json:
        known = "energy", "method", "basis", "charge", "multiplicity"
        terminal.json({key: getattr(record, key) for key in known} | summarise_vibrations(found))
    else:
        terminal.facts([("Method", name), ("Energy", f"{record.energy:.10f} Eh")])
        print_vibrations(found, terminal)
    warn_of_vibrations(found, terminal)
    if arguments.plot:
        spectra.draw(arguments.plot, f"{arguments.file.name}, {name}", [spectra.infrared(found)])
    return 0
