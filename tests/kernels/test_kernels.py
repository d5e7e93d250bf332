import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_cases import check_kernel
from launch import ROOT, python
from mpi4py import MPI
from oracle import Oracle
from strategies import chains, disordered

from slepc_mbl.backends.cpu import CPU
from slepc_mbl.kernels.arrays import inner_products
from slepc_mbl.kernels.chain import cpu
from slepc_mbl.kernels.chain.tables import Links
from slepc_mbl.kernels.updates import Step
from slepc_mbl.operators.chain import ChainOperator
from slepc_mbl.parallel.blocks import Meter

LANES = st.sampled_from([1, 2, 4])


def bind(tables, lanes):
    return cpu.bind(tables, lanes).step


@given(chains(longest=10), LANES, st.integers(1, 5))
def test_row_kernel_matches_oracle(chain, lanes, parts):
    check_kernel(bind, chain, lanes, parts)


@given(chains(shortest=11, longest=15), LANES, st.integers(1, 5))
def test_simd_kernel_matches_oracle(chain, lanes, parts):
    check_kernel(bind, chain, lanes, parts)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_many_steps_in_one_call(count):
    chain, weights = disordered(12), np.arange(count) / 3
    blocks = CPU.blocks(ChainOperator(chain, MPI.COMM_SELF), Meter(), 3, in_teams=False)
    previous, current, extra = vectors = np.random.default_rng(0).normal(size=(3, 4, 924))
    for block, values in zip(blocks.work, vectors, strict=True):
        blocks.load(block, values)
    found = blocks.recur(*blocks.work[:2], Step(0.3, 0.1, True), weights, blocks.work[2])
    matrix = Oracle.of(chain).matrix() - 0.3 * np.eye(924)
    for weight in weights:
        previous, current = current, 0.1 * current @ matrix - previous + weight * extra
    np.testing.assert_allclose(list(map(blocks.unload, found)), [previous, current], atol=1e-12)


@given(st.integers(0, 9), st.sampled_from([3, 4, 8, 20]), st.integers(0, 9000))
def test_inner_products(count, width, rows):
    many, few = np.split(np.random.default_rng(0).normal(size=(count + width, rows)), [count])
    np.testing.assert_allclose(inner_products(many, few), many @ few.T, rtol=0, atol=1e-10)


def test_tables_are_small_beside_one_vector():
    chain = disordered(24)
    basis = chain.basis.segments
    tables = Links(basis, range(len(basis.high_words)), True).tables(chain)
    assert sum(np.asarray(table).nbytes for table in tables) < 8 * chain.dimension / 5


def test_halo_holds_exactly_the_rows_that_are_read():
    chain = disordered(14)
    basis = chain.basis.segments
    links = Links(basis, range(basis.split(2)[1]), True)
    read = set(Oracle.of(chain).sparse[: links.rows].indices) - set(range(links.rows))
    assert set(links.halo_map()[0]) == read
    assert links.rows + len(read) < basis.dimension


COMPILE = """
import sys, numba
from numba.core import event
from mpi4py import MPI
sys.path.insert(0, "install")
from slepc_mbl.kernels.chain import cpu
with event.install_recorder("numba:compile") as recorder:
    cpu._compiled(cpu._step_by_rows, numba.int64)
compilers = MPI.COMM_WORLD.reduce(int(bool(recorder.buffer)))
if compilers is not None:
    print("compilers:", compilers)
"""


@pytest.fixture
def read_only_install():
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "slepc_mbl", "install/slepc_mbl", ignore=ignore)
    # A file in the cache's place blocks even root, whom permissions don't.
    Path("install/slepc_mbl/kernels/__pycache__").touch()


@pytest.mark.slow
def test_read_only_install_compiles_once_for_all_ranks_and_runs(read_only_install):
    env = {"XDG_CACHE_HOME": os.path.abspath("cache"), "NUMBA_CACHE_DIR": ""}
    assert "compilers: 1" in python(["-c", COMPILE], ranks=3, env=env)
    assert "compilers: 0" in python(["-c", COMPILE], env=env)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cut_cache_is_compiled_again(suffix):
    script = f"""
import pathlib
from slepc_mbl.kernels import arrays
for _ in range(3):
    total = np.ones(2)
    arrays.add_multiple(total, 2.0, np.ones(2))
    assert total.tolist() == [3, 3]
    (file,) = pathlib.Path("cache").rglob("*.{suffix}")
    assert file.stat().st_size > 20
    file.write_bytes(file.read_bytes()[:20])
    arrays._compiled_add.cache_clear()
"""
    python(["-c", "import numpy as np" + script], env={"NUMBA_CACHE_DIR": "cache"})


def test_a_warm_cache_takes_no_lock_and_other_cpus_share_no_entry():
    script = "import numpy as np; from slepc_mbl.kernels.arrays import add_multiple as add;"
    script += "add(np.ones(2), 2.0, np.ones(2))"
    env = {"NUMBA_CACHE_DIR": "cache"}
    python(["-c", script], env=env)
    python(["-c", f"import fcntl; del fcntl.flock; {script}"], env=env)
    assert len(os.listdir("cache")) == 1
    python(["-c", script], env=env | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""})
    assert len(os.listdir("cache")) == 2


def test_kernel_compiles_with_nowhere_to_cache(read_only_install):
    env = {"XDG_CACHE_HOME": os.devnull, "NUMBA_CACHE_DIR": ""}
    assert "compilers: 1" in python(["-c", COMPILE], env=env)
