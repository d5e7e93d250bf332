import re

import pytest
from launch import on_ranks, python, slow
from strategies import disordered

from slepc_mbl.ensemble.plan import measure_pace
from slepc_mbl.errors import InputError
from slepc_mbl.machine.memory import Machine
from slepc_mbl.request import Request
from slepc_mbl.solvers.sizing import Pace
from slepc_mbl.tasks.eigenpairs import EigenpairTask


def ranks_for(L, gigabytes=1e6, ranks=1, bits=32, old_slepc=False, **request):
    machine = Machine(ranks, gigabytes * 1e9, 16e9, 2 ** (bits - 1) - 1, old_slepc)
    return EigenpairTask(Request(**request)).fewest_ranks(
        disordered(L), machine, range(1, ranks + 1)
    )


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
    _, device = EigenpairTask(Request(device="cuda", basis_memory="host")).memory(disordered(30), 1)
    assert 12e9 < device < 15e9


@pytest.mark.parametrize("solver", ["sinvert", "chebyshev"])
@pytest.mark.parametrize("L", [8, 16])
def test_times_follow_the_machines_pace(solver, L):
    task, chain = EigenpairTask(Request(solver=solver)), disordered(L)
    pace = measure_pace(chain)
    here, slower = (
        task.forecast(chain, each) for each in (pace, Pace(3 * pace.row, 3 * pace.flop))
    )
    assert here.seconds > 0 and slower.seconds == pytest.approx(3 * here.seconds)


@pytest.mark.parametrize(
    ("options", "ranks"),
    [
        ("-mbl_L 16 -mbl_solver chebyshev", 1),
        slow("-mbl_L 18 -mbl_solver chebyshev -eps_tol 1e-5 -mbl_h 10", 1),
        slow("-mbl_L 18 -mbl_solver chebyshev -eps_tol 1e-5 -mbl_h 10", 3),
        slow("-mbl_L 17 -mbl_solver chebyshev -eps_tol 1e-5 -mbl_h 10", 1),
        slow("-mbl_L 16 -mbl_solver chebyshev -eps_tol 1e-5 -mbl_h 10 -eps_nev 500", 1),
        slow("-mbl_L 16 -mbl_solver chebyshev -eps_tol 1e-5 -eps_nev 2000", 1),
        slow("-mbl_L 16 -mbl_solver chebyshev -eps_tol 1e-5 -mbl_j2 1 -mbl_h 10", 1),
        slow("-mbl_L 16 -mbl_h 100", 1),
    ],
)
def test_the_plan_covers_the_real_peak_closely(options, ranks):
    for _ in range(2):  # the first run may have had to compile
        output = on_ranks("peak_memory.py", ranks, *options.split())
        planned, peak = map(float, output.split()[-2:])
        if peak <= planned:
            break
    assert peak <= planned < max(1.5 * peak, peak + 100e6)


@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_plan_heeds_ulimit(limit):
    script = f"import resource, runpy; resource.setrlimit(resource.{limit}, (4 * 10**9,) * 2);"
    script += "runpy.run_module('slepc_mbl.run', run_name='__main__')"
    output = python(["-c", script, "-mbl_L", 25, "-mbl_dry_run"], status=2)
    assert re.search(r"L = 25 needs .* each has [0-3](\.\d+)? GB", output)
