"""A sample of the sweep over libxc."""

import runpy

from tests.support.commands import ROOT


def test_every_twelfth_functional_agrees_or_is_refused():
    script = runpy.run_path(str(ROOT / "benchmarks/functionals.py"))
    outcomes = script["sweep"](script["names"]()[::12])
    assert outcomes["agrees"] > 30 and len(outcomes) > 2
    assert all(text == "agrees" or text.startswith("refused") for text in outcomes), outcomes
