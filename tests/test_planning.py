import os
from pathlib import Path

import pytest
from strategies import disordered

from slepc_mbl.ensemble.pace import measure_pace
from slepc_mbl.errors import InputError
from slepc_mbl.machine.launcher import place_in_launch, ranks_on_this_node
from slepc_mbl.machine.memory import cgroup_headrooms
from slepc_mbl.machine.resources import Machine
from slepc_mbl.model.outline import outline_of
from slepc_mbl.request import Request
from slepc_mbl.solvers.planning import fewest_ranks, forecast, memory
from slepc_mbl.solvers.sizing import Job, Pace


def ranks_for(L, gigabytes=1e6, ranks=1, bits=32, old_slepc=False, **request):
    machine = Machine(ranks, gigabytes * 1e9, 16e9, 2 ** (bits - 1) - 1, old_slepc)
    return fewest_ranks(Job(L, L // 2, Request(**request)), machine, range(1, ranks + 1))


def test_a_sample_is_split_only_to_fit():
    assert ranks_for(22, 4, ranks=8, solver="chebyshev") == 1
    assert ranks_for(22, 1.5, ranks=8, solver="chebyshev") == 2
    assert ranks_for(28, ranks=8) == 2
    assert ranks_for(34, bits=64) == 1


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ({"L": 28}, "32-bit indices. Use at least 2 ranks"),
        ({"L": 28, "ranks": 8, "old_slepc": True}, "32-bit indices. Use -mbl_solver chebyshev"),
        ({"L": 34, "ranks": 64, "solver": "chebyshev"}, "--with-64-bit-indices"),
        ({"L": 24, "gigabytes": 4, "solver": "chebyshev"}, "4 ranks a sample.*sinvert"),
        ({"L": 26, "device": "cuda", "solver": "chebyshev"}, "GPU memory.*basis_memory host"),
        ({"L": 22, "gigabytes": 24, "mat_type": "aij", "factorizes": True}, "shell matrix"),
        ({"L": 62, "bits": 64}, "L = 62"),
    ],
)
def test_what_cannot_fit_is_refused_with_its_mend(arguments, phrase):
    with pytest.raises(InputError, match=phrase):
        ranks_for(**arguments)


def test_host_basis_leaves_only_minres_on_the_device():
    _, device = memory(Job(30, 15, Request(device="cuda", basis_memory="host")), 1)
    assert 12e9 < device < 14e9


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
    files = {
        "proc/self/cgroup": membership,
        f"sys/fs/cgroup/{folder}/{names[0]}": "1000\n",
        f"sys/fs/cgroup/{folder}/{names[1]}": "300\n",
        f"sys/fs/cgroup/{folder}/memory.stat": f"anon 250\n{names[2]} 80\n{names[3]} 30\n",
        f"sys/fs/cgroup/{folder}/step/{names[0]}": "max\n",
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


@pytest.mark.parametrize("solver", ["sinvert", "chebyshev"])
@pytest.mark.parametrize("L", [8, 16])
def test_times_follow_the_machines_pace(solver, L):
    job, outline = Job(L, L // 2, Request(solver=solver)), outline_of(disordered(L))
    pace = measure_pace(job)
    here, slower = (
        forecast(job, outline, 3, each) for each in (pace, Pace(3 * pace.row, 3 * pace.flop))
    )
    assert here.seconds > 0 and slower.seconds == pytest.approx(3 * here.seconds)
