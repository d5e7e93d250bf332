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

from slepc_mbl.kernels.cuda import basis
from slepc_mbl.kernels.cuda.launch import find_assembler, signature_of
from slepc_mbl.kernels.updates import Coefficients, WaveStep
from slepc_mbl.operators.spins import operator_of


def every_plan():
    yield from basis.plans(70)
    for chain in (disordered(13), disordered(14), with_random_bonds(8, bipartite=True)[0]):
        operator = operator_of(chain, MPI.COMM_SELF)
        yield from map(operator.cuda_step, (1, 4))
        for waves, dtype in ((2, np.dtype("f4")), (1, np.dtype("f8"))):
            step = WaveStep(0.0, (Coefficients(2.0, 1.0),) * 2, dtype)
            yield operator.cuda_waves(step, waves).plans[0]


for plan, major in product(every_plan(), (7, 8, 9)):
    ptx, _ = cuda.compile_ptx(plan.kernel.py_func, signature_of(plan), cc=(major, 0))
    assert ".entry" in ptx and not re.search(r"\b(atom|red)\.", ptx)

    Path("kernel.ptx").write_text(ptx)
    command = [find_assembler(), "-v", f"-arch=sm_{major}0", "kernel.ptx"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, report
print("all assembled")
