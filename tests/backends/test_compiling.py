"""Every kernel compiles for real GPUs, with the compiler that CuPy uses. That needs no driver."""

import re

import numpy as np
import pytest
from mpi4py import MPI
from random_terms import flux_ring
from strategies import disordered, with_random_bonds

from slepc_mbl import Model
from slepc_mbl.kernels.cuda.matrices import source_of
from slepc_mbl.operators.spins import operator_of

SINGLE, DOUBLE = np.dtype("f4"), np.dtype("f8")
MODELS = {
    "chain": lambda: disordered(24),
    "stored": lambda: with_random_bonds(8)[0],
    "flips": lambda: Model(8, [("x", [site], 1.0) for site in range(8)]),
}


def assert_compiles_without_spills(source, architecture):
    nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc")
    pytest.importorskip("cuda.pathfinder").load_nvidia_dynamic_lib("nvrtc")
    program = nvrtc.createProgram(source, "kernel.cu", (), ())
    options = ["--std=c++17", "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, options)
    finally:
        print(log := nvrtc.getProgramLog(program))
    assert "warning" not in log and len(nvrtc.getCUBIN(program)) > 1000
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}


@pytest.mark.parametrize("architecture", [pytest.param(75, marks=pytest.mark.slow), 90])
@pytest.mark.parametrize("kind", MODELS)
def test_each_step_compiles_for_each_kind_of_matrix(kind, architecture):
    matrix = operator_of(MODELS[kind](), MPI.COMM_SELF).cuda_matrix()
    assert matrix.kind == kind
    variants = [("product", DOUBLE, lanes, {}) for lanes in (2, 4)]
    variants += [("product", DOUBLE, 1, {"HAS_HALO": 1})]
    variants += [
        ("leapfrog", dtype, width, {"HAS_EXTRA": extra})
        for dtype, width in ((SINGLE, 4), (SINGLE, 8), (DOUBLE, 2), (DOUBLE, 4))
        for extra in (0, 1)
    ]
    for step, dtype, width, constants in variants:
        source = source_of([kind, step], dtype, width, **matrix.constants | constants)
        assert_compiles_without_spills(source, architecture)


def test_the_product_with_complex_entries_compiles():
    matrix = operator_of(Model(8, flux_ring(8)), MPI.COMM_SELF).cuda_matrix()
    for lanes in (2, 4):
        source = source_of([matrix.kind, "product"], DOUBLE, lanes, **matrix.constants)
        assert_compiles_without_spills(source, 90)


@pytest.mark.parametrize(
    ("name", "width", "constants"),
    [
        ("normal", 1, {}),
        ("accumulate", 2, {}),
        *(("gate", 2, {"SIZE": size}) for size in (2, 4)),
        *(("kicks", 2, {"BITS": bits}) for bits in range(5)),
    ],
)
def test_the_kernels_without_a_matrix_compile(name, width, constants):
    assert_compiles_without_spills(source_of([name], DOUBLE, width, **constants), 90)
