"""Make PySCF's own versions of what we replace fail, to show that they are not reached."""

from contextlib import ExitStack, contextmanager
from unittest import mock

from pyscf import scf
from pyscf.dft import gen_grid, numint
from pyscf.scf import _vhf


@contextmanager
def barred(what, *places):
    with ExitStack() as stack:
        for owner, name in places:
            stack.enter_context(mock.patch.object(owner, name, side_effect=AssertionError(what)))
        yield


def pyscf_barred():
    return barred("J, K", (_vhf, "incore"), (_vhf, "direct"), (scf.hf, "dot_eri_dm"))


def quadrature_barred():
    places = (numint.NumInt, "block_loop"), (numint, "_vv10nlc"), (gen_grid, "get_partition")
    return barred("quadrature", *places)


def derivatives_barred():
    from pyscf.grad import rhf, rks, uks

    xc = (rks, "get_vxc"), (uks, "get_vxc"), (rks, "get_nlc_vxc")
    return barred("derivatives", (rhf, "get_jk"), (rhf, "get_j"), (rhf, "get_k"), *xc)
