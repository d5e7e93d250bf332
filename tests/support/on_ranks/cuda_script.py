"""A user's script, which has PETSc first, and so perhaps its site's nvJitLink.

Usage: cuda_script.py [LIBRARY]
"""

import ctypes
import sys

import numpy as np
import pytest

if older := sys.argv[1:]:
    ctypes.CDLL(older[0])  # as libpetsc does, through cuSPARSE

from cuda_stand_in.install import use_gpu
from mpi4py import MPI

driver, _ = use_gpu(identity=MPI.COMM_WORLD.rank // 2)

from cuda.bindings import nvjitlink
from cuda_stand_in.driver import MEMORY
from oracle import Oracle
from petsc4py import PETSc
from strategies import disordered

import slepc_mbl
from slepc_mbl.devices.cuda import CudaDevice
from slepc_mbl.devices.select import survey
from slepc_mbl.kernels.chain.cuda import _step_kernel
from slepc_mbl.kernels.cuda import launch

PETSc.Options().insertString("-mbl_device cuda")
chain = disordered(8)
assert (nvjitlink.version() == (12, 4)) == bool(older)
if older:
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ValueError, match="older than"):
        patch.setattr(launch, "find_assembler", lambda: None)
        slepc_mbl.hamiltonian(chain, MPI.COMM_SELF)
matrix = slepc_mbl.hamiltonian(chain, MPI.COMM_SELF)
x, y = matrix.createVecs()
x.setRandom()
matrix.mult(x, y)
np.testing.assert_allclose(y.getArray(), Oracle.of(chain).sparse @ x.getArray(), atol=1e-13)
assert driver.launches == 1 and len(_step_kernel(1, chain.basis.segments.low_bits).overloads) == (
    not older
)

# Each rank sees one GPU, as under --gpus-per-task=1. Two ranks share each.
alone = MPI.COMM_WORLD.size == 1
share = survey(MPI.COMM_WORLD, CudaDevice()).device_bytes / MEMORY
assert share == pytest.approx(1 if alone else 0.5, rel=1e-3)
print("it ran")
