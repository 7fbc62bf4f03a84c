"""`lsfock-gpu store info|verify`."""

from argparse import Namespace
from typing import Any

from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.runtime.units import size_text
from lsfock_gpu.store.inspection import inspect

_MOST_SHOWN = 20


def _rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [("Store", f"{facts['path']}, {size_text(facts['bytes'])}")]
    if "formula" in facts:
        kind = "Cartesian" if facts["cartesian"] else "spherical"
        rows += [
            ("Format", f"version {facts['version']}"),
            ("Molecule", facts["formula"]),
            ("Basis", f"{facts['basis_name']}, {facts['basis_functions']} {kind} functions"),
            ("Threshold", f"{facts['threshold']}"),
            (
                "Slabs",
                f"{facts['slabs_stored']:,} of {facts['slabs']:,}"
                + " (unfinished)" * (not facts["finished"]),
            ),
            ("Integrals", f"{facts['nonzero']:,}"),
            (
                "By class",
                ", ".join(map(size_text, facts["class_bytes"])) + " (largest integrals first)",
            ),
        ]
        rows += [
            ("Range-separated", f"{x['path']}, {size_text(x['bytes'])}")
            for x in facts["range_separated"]
        ]
    return rows


def main(arguments: Namespace, terminal: Terminal) -> int:
    verifying = arguments.action == "verify"
    facts = inspect(arguments.folder, verifying, terminal)
    damage = facts["damage"]
    if arguments.json:
        terminal.json(facts)
    else:
        rows = _rows(facts) + [("Damage", text) for text in damage[:_MOST_SHOWN]]
        terminal.facts(rows + [("Verified", "every checksum holds")] * (verifying and not damage))
    if damage:
        terminal.warn(
            f"the store is damaged in {len(damage)} place(s). A run with this --store mends it."
        )
    return int(bool(damage) and (verifying or "formula" not in facts))
