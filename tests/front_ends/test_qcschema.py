"""QCElemental makes the inputs and judges the outputs, in both versions of the schema."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qcelemental.models import v1, v2

from lsfock_gpu import LsfockError
from lsfock_gpu.jobs.qcschema import read_input
from lsfock_gpu.runtime.reporting import Reporter
from tests.analysis.test_vibrations import JUNK
from tests.support.commands import COMMAND, PATIENCE, run
from tests.support.molecules import make

TEXT = "1 2\nO 0 0 0.1\nH 0 0.76 -0.47\nH 0 -0.76 -0.47\n@He 0 0 2"


def record(version, driver="energy", method="hf", **keywords):
    task = {"driver": driver, "model": {"method": method, "basis": "6-31G"}, "keywords": keywords}
    if version == 1:
        return v1.AtomicInput(id="7", molecule=v1.Molecule.from_data(TEXT), **task).json()
    return v2.AtomicInput(
        id="7", molecule=v2.Molecule.from_data(TEXT), specification=task
    ).model_dump_json()


def answer(text):
    Path("job.json").write_text(text)
    finished = run("qcschema", "job.json")
    assert "Traceback" not in finished.err
    return finished.status, json.loads(finished.out)


@pytest.mark.parametrize("driver", ["energy", "gradient", "hessian"])
@pytest.mark.parametrize("version", [1, 2])
def test_each_driver(version, driver):
    status, found = answer(record(version, driver, conv_tol=1e-11))
    result = (v1, v2)[version - 1].AtomicResult(**found)
    atoms = list(zip(["O", "H", "H", "ghost-He"], result.molecule.geometry, strict=True))
    mf = make(atoms, unit="bohr", charge=1, spin=1).UHF().run(conv_tol=1e-12)
    expected = {
        "energy": lambda: mf.e_tot,
        "gradient": lambda: mf.Gradients().kernel(),
        "hessian": lambda: mf.Hessian().kernel().transpose(0, 2, 1, 3).reshape(12, 12),
    }[driver]()
    assert status == 0 and result.success and result.id == "7"
    assert np.abs(result.return_result - expected).max() < 1e-5
    assert result.properties.return_energy == pytest.approx(mf.e_tot, abs=1e-8)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("settings", "status", "kind", "words"),
    [
        ({"method": "b3lpy"}, 2, "input_error", "Did you mean b3lyp"),
        ({"scf_type": "df"}, 2, "input_error", "no keyword"),
        ({"driver": "properties"}, 2, "input_error", "driver"),
        ({"maxiter": 1}, 3, "convergence_error", "max_cycles"),
    ],
)
def test_a_failure_is_the_schemas_own(version, settings, status, kind, words):
    found = answer(record(version, **settings))
    failure = (v1, v2)[version - 1].FailedOperation(**found[1])
    assert (found[0], failure.success, failure.error.error_type) == (status, False, kind)
    assert words in failure.error.error_message


@pytest.mark.parametrize("text", ["", "[1]", "{", '{"molecule": NaN}', '{"driver": "energy"}'])
def test_what_is_no_record(text):
    status, found = answer(text)
    assert status == 2 and not v1.FailedOperation(**found).success


def test_standard_input():
    line = [*COMMAND, "qcschema", "-"]
    out = subprocess.check_output(line, input=record(2), text=True, timeout=PATIENCE)
    assert v2.AtomicResult(**json.loads(out)).success


PLACES = [
    ("molecule", x)
    for x in ("symbols", "geometry", "real", "molecular_charge", "molecular_multiplicity")
]
PLACES += [("model", "basis"), ("model", "method")]
PLACES += [
    ("keywords", x) for x in ("grid", "solvent", "threads", "x2c", "conv_tol", "cache", "anchor")
]


@given(place=st.sampled_from(PLACES), value=JUNK)
def test_any_value_is_read_or_refused(place, value):
    damaged = json.loads(record(1))
    damaged[place[0]][place[1]] = value
    try:
        assert read_input(damaged, {}, Reporter())[1].natm == 4
    except LsfockError as error:
        assert error.exit_status == 2


def edited(molecule=None, **task):
    content = json.loads(record(1)) | task
    return json.dumps(content | {"molecule": content["molecule"] | (molecule or {})})


@pytest.mark.parametrize("parts", [[1], [0.5, 0.5], [1.5, -0.5]])
def test_a_null_charge_is_that_of_the_fragments(parts):
    molecule = {"molecular_charge": None, "fragment_charges": parts}
    status, found = answer(edited(molecule, keywords={"maxiter": 50.0, "charges": "mulliken"}))
    assert status == 0 and found["properties"]["calcinfo_nbeta"] == 4
    assert sum(found["extras"]["lsfock_gpu"]["charges"]["mulliken"]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("task", "words"),
    [
        ({"model": {"method": "hf"}}, "no basis"),
        ({"protocols": {"wavefunction": "all"}}, "wavefunction"),
        ({"keywords": {"scratch": "a\0b"}}, "path of a folder"),
    ],
)
def test_what_a_record_leaves_open_or_cannot_have(task, words):
    status, found = answer(edited(**task))
    assert status == 2 and words in found["error"]["error_message"]
