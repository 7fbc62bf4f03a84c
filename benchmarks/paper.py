"""Reproduce the paper's counts, tables and Fock times. Plots go to results/."""

import argparse

from common import RESULTS
from paper_parts import counts, fock_times, tables

# Each part's share of the time.
_PARTS = {"tables": (tables, 0.25), "counts": (counts, 0.35), "fock": (fock_times, 0.4)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("setting", choices=("quick", "full"))
    parser.add_argument("--parts", default=",".join(_PARTS))
    parser.add_argument("--minutes", type=float, help="default: 4 for quick and 60 for full")
    arguments = parser.parse_args()
    full = arguments.setting == "full"
    RESULTS.mkdir(exist_ok=True)
    for name in arguments.parts.split(","):
        part, share = _PARTS[name]
        part.reproduce(60 * share * (arguments.minutes or (60 if full else 4)), full)


if __name__ == "__main__":
    main()
