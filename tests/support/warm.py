"""Imported once by the process that commands are forked from."""

import numpy as np
from pyscf import dft, gto  # noqa: F401

import lsfock_gpu.cli.commands.run

with lsfock_gpu.FockBuilder(gto.M(atom="He", verbose=0), device="cpu", disk=0) as builder:
    builder.jk(np.eye(1))
    builder.jk(np.ones((2, 1, 1)))
