"""Facts about the machine and the launch."""

import os
from pathlib import Path

import pytest

from slepc_mbl.machine.launcher import place_in_launch, ranks_on_this_node
from slepc_mbl.machine.memory import cgroup_headrooms


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "file", "shmem")),
        (
            "3:cpu:/x\n4:memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache", "total_shmem"),
        ),
    ],
)
def test_limit_on_an_ancestor_cgroup_counts(membership, folder, names):
    files = {"proc/self/cgroup": membership}
    unlimited = "max" if names[0] == "memory.max" else 9223372036854771712
    for group, limit in ((folder, 1000), (f"{folder}/step", unlimited)):
        files |= {
            f"sys/fs/cgroup/{group}/{names[0]}": f"{limit}\n",
            f"sys/fs/cgroup/{group}/{names[1]}": "300\n",
            f"sys/fs/cgroup/{group}/memory.stat": f"anon 250\n{names[2]} 80\n{names[3]} 30\n",
        }
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert list(cgroup_headrooms(Path.cwd())) == [750]


def test_launchers_are_recognized():
    assert place_in_launch({"PMI_RANK": "2", "PMI_SIZE": "4"}) == (2, 4)
    step = {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "8"}
    assert place_in_launch(step) == (1, 8)
    assert place_in_launch(step | {"SLURM_PTY_PORT": "1"}) == (0, 1)
    assert place_in_launch({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}) == (0, 1)


def test_a_node_is_charged_only_with_its_own_ranks():
    assert ranks_on_this_node(1000, {"OMPI_COMM_WORLD_LOCAL_SIZE": "8"}) == 8
    assert ranks_on_this_node(1000, {"SLURM_STEP_TASKS_PER_NODE": "32(x30),40"}) == 40
    assert ranks_on_this_node(10**6, {}) == os.cpu_count()
