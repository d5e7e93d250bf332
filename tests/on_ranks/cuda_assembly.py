"""Every kernel assembles for the V100, the A100 and the H100, without spills or atomics."""

import re
import subprocess
from itertools import product
from pathlib import Path

import numpy as np
from cuda_stand_in.driver import Driver
from mpi4py import MPI

driver = Driver()  # Numba asks it for the GPU's kind, even when it is told

from numba import cuda
from strategies import disordered, with_random_bonds

from slepc_mbl.kernels.chain import cuda as chain_kernels
from slepc_mbl.kernels.cuda import basis
from slepc_mbl.kernels.cuda.launch import signature_of
from slepc_mbl.kernels.cuda.link import find_assembler
from slepc_mbl.kernels.leapfrog import Coefficients
from slepc_mbl.kernels.stored import cuda as stored_kernels
from slepc_mbl.parallel.bond_layout import bond_layout
from slepc_mbl.parallel.chain_layout import ChainLayout


def every_plan():
    layout, row = ChainLayout(disordered(8), MPI.COMM_SELF), Coefficients(2.0, 1.0)
    stored = bond_layout(with_random_bonds(8)[0], MPI.COMM_SELF).tables()
    yield from basis.plans(70)
    for lanes in (1, 4):
        yield chain_kernels.plan_step(layout.tables(), lanes)
        yield stored_kernels.plan_step(stored, lanes)
    segments = chain_kernels.SortedSegments(layout.links)
    for waves, dtype in ((2, np.dtype("f4")), (1, np.dtype("f8"))):
        yield segments.plan_leapfrog(layout.tables(), 0, 0.0, row, waves, dtype)
        yield stored_kernels.plan_leapfrog(stored, np.arange(9), 0.0, row, 2, dtype)


for plan, major in product(every_plan(), (7, 8, 9)):
    ptx, _ = cuda.compile_ptx(plan.kernel.py_func, signature_of(plan), cc=(major, 0))
    assert ".entry" in ptx and not re.search(r"\b(atom|red)\.", ptx)
    # No 32-bit index arithmetic, but for a remainder where the compiler checks that it fits.
    narrow = re.findall(r"(div\.u32.*\n\s*)?(?:mul|mad)\.lo\.[su]32", ptx)
    assert all(narrow), plan.kernel
    Path("kernel.ptx").write_text(ptx)
    command = [find_assembler(), "-v", f"-arch=sm_{major}0", "kernel.ptx"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, report
print("all assembled")
