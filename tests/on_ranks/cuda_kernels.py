"""The CUDA kernels against the oracle: in the simulator, or on a GPU."""

import numpy as np
from kernel_cases import check_kernel
from mpi4py import MPI
from numba import cuda
from strategies import disordered, with_random_bonds

from slepc_mbl.kernels.chain import cuda as kernels
from slepc_mbl.kernels.stored import cuda as stored
from slepc_mbl.parallel.bond_layout import bond_layout

kernels._MAX_BLOCKS = 3  # so that blocks stride over segments, as they do from L = 28
for chain, lanes, parts in (
    (disordered(2), 1, 1),
    (disordered(6), 1, 3),
    (disordered(7, boundary="open", delta=0.4, sz=-1.5), 4, 2),
    (disordered(8), 4, 3),
    (disordered(14, sz=-6), 4, 2),
    (disordered(5, sz=2.5), 4, 2),
):
    check_kernel(kernels.bind, chain, lanes, parts, cuda.to_device, lambda a: a.copy_to_host())

chain, oracle = with_random_bonds(9, extra=9)
assert len(bond_layout(chain, MPI.COMM_SELF).tables().groups.run_columns)
for lanes in (1, 4):
    x, old, extra = np.random.default_rng(0).normal(size=(3, chain.dimension, lanes))
    arrays = [cuda.to_device(part.flatten()) for part in (x, x, old, extra)]
    stored.bind(bond_layout(chain, MPI.COMM_SELF).tables(), lanes)(*arrays, 0.3, 1.7, True, 0.6)
    expected = 1.7 * (oracle.sparse @ x - 0.3 * x) - old + 0.6 * extra
    np.testing.assert_allclose(arrays[2].copy_to_host(), expected.ravel(), rtol=0, atol=1e-12)

values = np.arange(3400.0)
block, vector = cuda.to_device(values.copy()), cuda.to_device(np.zeros(850))
kernels.copy_lane(block, 2, vector, into_block=False)
kernels.copy_lane(block, 0, vector, into_block=True)
values[::4] = values[2::4]
np.testing.assert_array_equal(block.copy_to_host(), values)
print("kernels match")
