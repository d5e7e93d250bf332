"""The stand-in must catch each misuse, or the tests built on it prove nothing."""

import pytest
from cuda_stand_in.driver import Misuse
from cuda_stand_in.install import use_gpu
from mpi4py import MPI

driver, loans = use_gpu()

from slepc_mbl.devices import cpu
from slepc_mbl.devices.cuda import CudaDevice
from slepc_mbl.kernels.cuda import basis, launch

device, move = CudaDevice(), launch.Launches(basis.plans(3)[:1])
columns, block = device.zeros(MPI.COMM_SELF, 12), device.zeros(MPI.COMM_SELF, 3, 4)
columns.set(1)


def into_block(columns_mode, block_mode):
    with device.borrow((columns, columns_mode), (block, block_mode)) as spans:
        move(spans, (0, True))
    return spans


def assert_refused(phrase, spans, first=0):
    with pytest.raises(RuntimeError, match="refused a launch"):
        move(spans, (first, True))
    assert phrase in str(driver.faults.pop())


with pytest.raises(Misuse, match="was written to"):
    into_block("r", "r")
stale = into_block("r", "w")
assert block.sum() == 12
assert_refused("outside the memory", stale)
with device.borrow((columns, "r"), (block, "rw")) as spans:
    assert_refused("outside the memory", [spans[0], (spans[1][0], 104)])
    assert_refused("out of bounds", spans, first=1)
    move._rows[0, launch._BYTES] += 8
    assert_refused("bytes of arguments", spans)
loans.assert_all_restored()

view = cpu.host_array(block, "w")
with pytest.raises(Misuse, match="writable host view"):
    loans.acquire(block, "rw")
del view

address = loans.acquire(block, "w")
with pytest.raises(Misuse, match="lent already"):
    loans.acquire(block, "r")
with pytest.raises(Misuse, match="another mode"):
    loans.restore(block, address, "rw")
with pytest.raises(Misuse, match="not restored"):
    loans.assert_all_restored()
with pytest.raises(Misuse, match="not filled"):
    loans.restore(block, address, "w")
print("all caught")
