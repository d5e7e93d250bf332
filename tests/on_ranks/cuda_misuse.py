"""The stand-in must catch each misuse of a pointer, or the tests built on it prove nothing."""

import pytest
from cuda_stand_in import Misuse, StandIn
from mpi4py import MPI

from slepc_mbl.kernels.chain import cuda as kernels
from slepc_mbl.parallel.cuda_device import CudaDevice

stand_in = StandIn().install()
device = CudaDevice()
block, vector = device.zeros(MPI.COMM_SELF, 3, 4), device.zeros(MPI.COMM_SELF, 3)


def copy_into_block(block_mode, vector_mode):
    with device.borrow(block, block_mode) as lanes, device.borrow(vector, vector_mode) as entries:
        kernels.copy_lane(lanes, 0, entries, into_block=True)
    return lanes, entries


stale = copy_into_block("rw", "r")
with pytest.raises(Misuse, match="after its restore"):
    kernels.copy_lane(stale[0], 0, stale[1], into_block=True)
with pytest.raises(ValueError, match="read-only"):
    copy_into_block("r", "r")
for modes in (("w", "r"), ("rw", "w")):
    with pytest.raises(Misuse, match="was read, or not filled"):
        copy_into_block(*modes)
stand_in.assert_all_restored()

handle, _ = stand_in.acquire(vector, "r")
with pytest.raises(Misuse, match="lent already"):
    stand_in.acquire(vector, "w")
with pytest.raises(Misuse, match="another mode"):
    stand_in.restore(vector, handle, "rw")
with pytest.raises(Misuse, match="not restored"):
    stand_in.assert_all_restored()
print("all caught")
