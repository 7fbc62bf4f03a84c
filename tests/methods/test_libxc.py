"""A sample of the sweep over libxc."""

import runpy

import pytest

from tests.support.commands import ROOT, run


def test_every_twelfth_functional_agrees_or_is_refused():
    script = runpy.run_path(str(ROOT / "benchmarks/functionals.py"))
    outcomes = script["sweep"](script["names"]()[::12])
    assert outcomes["agrees"] > 30 and len(outcomes) > 2
    assert all(text == "agrees" or text.startswith("refused") for text in outcomes), outcomes


@pytest.mark.parametrize("name", ["gga_k_apbe", "gga_k_apbe,lyp", "lda_k_tf"])
def test_a_kinetic_functional_is_refused_as_one(name):
    finished = run("run", "water:1", "--method", name)
    assert finished.status == 2 and "is a kinetic energy" in finished.err
