"""What a solvent's name and model mean, and scalar relativity."""

import re
from typing import Any, NamedTuple

import numpy as np
from pyscf.data import radii

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.text import as_real, quoted
from lsfock_gpu.options import nearest
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.spelling import option
from lsfock_gpu.terms.solvent import Continuum

_COMMON_NAMES = {
    "water": "h2o",
    "methanol": "meoh ch3oh",
    "ethanol": "etoh c2h5oh",
    "2propanol": "ipa iproh isopropanol isopropylalcohol propan2ol",
    "1propanol": "nproh npropanol propanol",
    "1butanol": "nbuoh nbutanol butanol",
    "2methyl2propanol": "tbuoh tbutanol tertbutanol",
    "1octanol": "octanol noctanol",
    "222trifluoroethanol": "tfe trifluoroethanol",
    "12ethanediol": "ethyleneglycol glycol",
    "acetonitrile": "mecn acn ch3cn",
    "dimethylsulfoxide": "dmso me2so dimethylsulphoxide",
    "nndimethylformamide": "dmf dimethylformamide",
    "nndimethylacetamide": "dma dmac dimethylacetamide",
    "tetrahydrofuran": "thf",
    "14dioxane": "dioxane",
    "diethylether": "ether et2o",
    "ethylethanoate": "etoac ethylacetate",
    "aceticacid": "acoh hoac",
    "acetone": "me2co propanone",
    "butanone": "mek 2butanone",
    "dichloromethane": "dcm ch2cl2 methylenechloride",
    "chloroform": "chcl3 cdcl3 trichloromethane",
    "carbontetrachloride": "ccl4 tetrachloromethane",
    "12dichloroethane": "dce dichloroethane",
    "carbondisulfide": "cs2",
    "nitromethane": "meno2 ch3no2",
    "triethylamine": "tea et3n net3",
    "pyridine": "py",
    "benzene": "c6h6 phh",
    "toluene": "phme",
    "chlorobenzene": "phcl",
    "odichlorobenzene": "odcb",
    "npentane": "pentane",
    "nhexane": "hexane",
    "nheptane": "heptane",
    "noctane": "octane",
}
_MODELS = {"cpcm": "C-PCM", "iefpcm": "IEF-PCM"}
_USUAL_OPTICAL = 1.78  # water's


class Solvent(NamedTuple):
    name: str | None  # in PySCF's table
    static: float
    optical: float | None


def _key(name: str) -> str:
    return re.sub(r"[\s,_-]", "", name.lower())


def solvent_names() -> dict[str, str]:
    """From each key to the name in PySCF's table."""
    from pyscf.solvent.smd import solvent_db

    names = {_key(name): name for name in solvent_db if name}
    return names | {x: names[key] for key, others in _COMMON_NAMES.items() for x in others.split()}


def find_solvent(text: str) -> Solvent:
    """By its name, its dielectric constant, or that and its optical one."""
    from pyscf.solvent.smd import solvent_db

    numbers = [x for x in map(as_real, text.split(",")) if x is not None]
    if len(numbers) == len(text.split(",")) <= 2:
        if not 1 <= numbers[-1] <= numbers[0]:
            raise InputError(
                "a dielectric constant is 1 or more, and the optical one is no more than the "
                f"static one, not {quoted(text)}. Correct {option('solvent')}."
            )
        return Solvent(
            None, numbers[0], numbers[-1] if len(numbers) == 2 or numbers[0] == 1 else None
        )
    if (key := _key(text)) not in (names := solvent_names()):
        raise InputError(
            f"unknown solvent {quoted(text)}.{nearest(key, names)} "
            "Name one such as water or toluene, or give its dielectric constant."
        )
    refractive_index, *_, static = solvent_db[names[key]][:6]
    return Solvent(names[key], static, refractive_index**2)


def optical_constant(static: float, reporter: Reporter) -> float:
    """Where none is known: the part of the solvent that follows an excitation, its electrons."""
    optical = min(static, _USUAL_OPTICAL)
    reporter.warn(
        f"excited states need the solvent's optical constant too, and {optical:g} is assumed. "
        f"Name the solvent, or give both constants, as in {option('solvent', '2.37,2.24')}."
    )
    return optical


class SolventModel(NamedTuple):
    name: str  # in a report
    continuum: Continuum
    cavity: str | None  # the solvent, where SMD's other terms are added


def solvent_model(text: str, model: str, reporter: Reporter, is_excited: bool) -> SolventModel:
    from pyscf.solvent import pcm, smd

    name, static, optical = find_solvent(text)
    if optical is None:
        optical = optical_constant(static, reporter) if is_excited else static
    if not model.startswith("smd"):
        continuum = Continuum(1.2 * pcm.modified_Bondi, 302, model == "cpcm", static, optical)
        return SolventModel(f"{_MODELS[model]}({static:g})", continuum, None)
    if name is None:
        raise InputError(f"SMD needs a solvent's name, not a number. Correct {option('solvent')}.")
    sizes = smd.smd_radii(smd.solvent_db[name][2])  # which are SMD18's
    if model == "smd":
        sizes[[35, 53]] = np.array([3.06, 1.98]) / radii.BOHR
    continuum = Continuum(sizes, 590, False, static, optical)
    return SolventModel(f"{model.upper()}({name})", continuum, name)


def with_x2c(mf: Any) -> Any:
    if mf.mol.has_ecp():
        raise InputError(
            f"{option('x2c', True)} cannot be combined with a core potential, which holds the "
            "relativity already. Use an all-electron basis such as x2c-svpall, or leave out "
            f"{option('x2c', True)}."
        )
    return mf.sfx2c1e()
