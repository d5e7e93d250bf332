"""Two hosts on this machine: network namespaces with their own names, and MPI over TCP."""

import os
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from launch import options_file, python, run
from oracle import Oracle, assert_matches_oracle

from slepc_mbl import Chain, load, solve

pytestmark = pytest.mark.slow
ADDRESSES = {"alpha": "10.213.0.1", "beta": "10.213.0.2"}
# It stands in for ssh. Each host also gets a /dev/shm of its own.
ENTER = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
case $1 in {alpha}|alpha) host=alpha ;; *) host=beta ;; esac
shift
exec ip netns exec {prefix}$host unshare --uts --ipc --mount sh -c \\
  "hostname $host && mount -t tmpfs none /dev/shm && $*"
"""


def ip(line):
    subprocess.run(["ip", *line.split()], check=True, capture_output=True, text=True)


@pytest.fixture
def two_hosts():
    """The keywords that start one rank on each."""
    prefix, enter = f"mbl{os.getpid()}", Path("enter").absolute()
    enter.write_text(ENTER.format(prefix=prefix, **ADDRESSES))
    enter.chmod(0o755)
    with ExitStack() as stack:
        try:
            for host in ADDRESSES:
                ip(f"netns add {prefix}{host}")
                stack.callback(ip, f"netns delete {prefix}{host}")
            ip(f"-n {prefix}alpha link add wire type veth peer name wire netns {prefix}beta")
            for host, address in ADDRESSES.items():
                ip(f"-n {prefix}{host} address add {address}/24 dev wire")
                for link in ("lo", "wire"):
                    ip(f"-n {prefix}{host} link set {link} up")
            subprocess.run([enter, "beta", "true"], check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            pytest.skip(f"network namespaces can't be made: {getattr(error, 'stderr', error)}")
        Path("first").write_text(
            f"exec ip netns exec {prefix}alpha unshare --uts "
            """sh -c 'hostname alpha; exec "$@"' - "$@" """
        )
        agents = dict.fromkeys(("OMPI_MCA_plm_rsh_agent", "PRTE_MCA_plm_ssh_agent"), str(enter))
        hosts = ",".join(ADDRESSES.values())
        yield {
            "launcher": ["sh", "first", "mpirun", "--host", hosts, "--bind-to", "none", "-n", "2"],
            "env": agents | {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "tcp,self"},
        }


def test_ranks_are_on_two_hosts(two_hosts):
    script = "from mpi4py import MPI; world = MPI.COMM_WORLD;"
    script += "node = world.Split_type(MPI.COMM_TYPE_SHARED);"
    script += "print(world.gather((MPI.Get_processor_name(), node.size)))"
    assert "[('alpha', 1), ('beta', 1)]" in python(["-c", script], **two_hosts)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        (f"{options_file('fast.opts')} -mbl_L 12 -mbl_samples 12 -mbl_save_vectors", 12),
        (f"{options_file('fast.opts')} -mbl_L 12", 1),
        (f"{options_file('fast.opts')} -mbl_L 12 -mbl_j2 0.5", 1),
        (f"{options_file('cpu.opts')} -mbl_L 9", 1),
    ],
    ids=["ensemble", "block solver", "stored matrix", "shift-invert"],
)
def test_runs_across_hosts(two_hosts, options, count):
    output = run(f"{options} -eps_nev 5 -mbl_output a.h5", **two_hosts)
    samples = load("a.h5")
    assert len(samples) == count and f"on {2 if count == 1 else 1} rank(s) each" in output
    for sample in samples[::4]:
        assert_matches_oracle(sample, Oracle(sample.fields, couplings=sample.couplings), 5)


def test_leapfrog_across_hosts(two_hosts):
    run(f"{options_file('ensemble.opts')} -mbl_L 16 -mbl_h 5 -mbl_output a.h5", **two_hosts)
    (sample,) = load("a.h5")
    alone = solve(Chain(sample.fields), solver="chebyshev")
    assert sample.scheme.startswith("leapfrog")
    np.testing.assert_allclose(sample.energies, alone.energies, rtol=0, atol=1e-8)
