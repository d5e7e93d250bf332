"""`python -m slepc_mbl.run` meets what users really type."""

import os
import resource
from pathlib import Path

import pytest
from launch import RANK_SCRIPTS, python, refused, run
from synthetic import write

import slepc_mbl

one_and_three = pytest.mark.parametrize("ranks", [1, 3])


@pytest.mark.petsc
@one_and_three
@pytest.mark.parametrize("option", ["-st_ksp_type minrez", "-eps_max_it many"])
def test_option_that_petsc_rejects_gets_one_message(ranks, option):
    refused(
        f"-mbl_L 10 -mbl_solver sinvert {option}", "PETSc stopped", f"Check {option}.", ranks=ranks
    )
    assert os.listdir() == []


@one_and_three
def test_missing_options_file_ends_every_rank(ranks):
    refused("-options_file absent.opts", "absent.opts", ranks=ranks)


@one_and_three
def test_help_is_printed_once(ranks):
    output = run("--help" if ranks == 1 else "-mbl_L 14 -help", ranks)
    assert output.count("Usage:") == 1 and "-mbl_ranks_per_sample" in output
    assert os.listdir() == []


@one_and_three
def test_odd_but_clear_input_runs_with_each_notice_once(ranks):
    Path("a.opts").write_text("-mbl_L 8\r\n-mbl_h 0\r\n-eps_tool 1e-3\r\n", encoding="utf-16")
    output = run("-mbl_L=4 -options_file a.opts -mbl_samples 4 -eps_target −9", ranks)
    (path,) = Path().glob("*.h5")
    for phrase in ("-eps_tool was not used", "outside the spectrum", "r is undefined", "all 6 are"):
        assert output.count(phrase) == 1
    assert str(path) in output
    assert [round(sample.energies[0], 12) for sample in slepc_mbl.load(path)] == [-2] * 4


@pytest.mark.slow
def test_dry_run_prints_the_plan_and_points_to_the_fast_solver():
    output = run("-mbl_L 18,20 -mbl_samples 2 -mbl_dry_run -mbl_solver sinvert", ranks=3)
    for phrase in ("n = 184,756", "MB a rank", "roughly", "-mbl_solver chebyshev", "nothing was"):
        assert phrase in output
    assert os.listdir() == []


def test_independent_copies_stop_before_writing():
    foreign_launcher = {"PMI_SIZE": "3", "PMI_RANK": "0"}  # as MPICH's mpirun sets them
    refused("-mbl_output a.h5", "3 independent copies", "mpirun", env=foreign_launcher)
    assert run("", status=2, env=foreign_launcher | {"PMI_RANK": "1"}) == ""
    assert os.listdir() == []


@pytest.mark.petsc
@one_and_three
@pytest.mark.parametrize("build", ["serial", "complex128", "float32"])
def test_unusable_petsc_is_refused_by_name_before_it_starts(build, ranks):
    output = python([RANK_SCRIPTS / "other_build.py", build], ranks, status=2)
    assert output.count("Error: This PETSc is") == 1 and build in output
    assert "Traceback" not in output and os.listdir() == []


def test_file_size_limit_loses_no_earlier_result():
    run("-mbl_L 4 -mbl_output a.h5")
    before = Path("a.h5").read_bytes()

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000_000, 50_000_000))

    refused("-mbl_L 4 -mbl_output a.h5 -mbl_samples 1e5", "can't be written", preexec_fn=limit)
    assert Path("a.h5").read_bytes() == before and os.listdir() == ["a.h5"]


@pytest.mark.parametrize("command", ["slepc_mbl.run -mbl_L 4", "slepc_mbl.analyze a.h5"])
@pytest.mark.parametrize("phrase", ["No space left", "has closed it"])
@pytest.mark.slow
def test_output_that_goes_nowhere_gets_one_message(command, phrase):
    write("a.h5", "-mbl_L 6 -eps_nev 4")
    reader, closed_pipe = os.pipe()
    os.close(reader)
    with open("/dev/full" if "space" in phrase else closed_pipe, "w") as nowhere:
        output = python(["-m", *command.split()], status=1, stdout=nowhere)
    assert output.count("Error: ") == 1 and phrase in output and "Traceback" not in output
    assert Path("analysis/twist.pdf").exists() == ("analyze" in command)


@pytest.mark.petsc
@pytest.mark.parametrize(("rank", "sharing"), [(0, 3), (2, 3), (1, 1)])
@pytest.mark.slow
def test_error_on_one_rank_ends_them_all(rank, sharing):
    options = f"-mbl_L 8 -mbl_samples 50000 -eps_nev 3 -mbl_ranks_per_sample {sharing}".split()
    output = python([RANK_SCRIPTS / "one_rank_fails.py", rank, *options], ranks=3, status=1)
    assert output.count("Error: Out of memory") == 1 and "Traceback" not in output


def test_names_outside_ascii_in_an_ascii_locale():
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    Path("a.opts").write_text("-mbl_output désordre.h5", encoding="utf-8")
    Path("é.txt").write_text("0.5 1.5 2.1 0.3")
    output = run("-options_file a.opts -mbl_fields_file é.txt -log_view :lög", env=locale)
    assert "désordre.h5" in output and len(slepc_mbl.load("désordre.h5")) == 1
    assert Path("lög").exists()


def test_disabled_compiler_is_named():
    refused("-mbl_L 6", "unset NUMBA_DISABLE_JIT", env={"NUMBA_DISABLE_JIT": "1"})


def test_petsc4py_built_for_another_numpy_is_named():
    Path("stale/petsc4py").mkdir(parents=True)
    Path("stale/petsc4py/__init__.py").write_text(
        "raise ValueError('numpy.dtype size changed, may indicate binary incompatibility')"
    )
    stale = {"PYTHONPATH": os.path.abspath("stale")}
    refused("-mbl_L 6", "built for another NumPy", "pip install", env=stale)
    output = python(["-c", "import slepc_mbl; slepc_mbl.solve"], status=1, env=stale)
    assert output.splitlines()[-1].startswith("ImportError: A library such as petsc4py")


def test_one_blas_thread_unless_the_user_chooses():
    script = """
import sys, threadpoolctl, slepc_mbl.run
sys.argv[1:] = ["-mbl_dry_run"]
slepc_mbl.run.main()
pools = threadpoolctl.threadpool_info()
print({pool["num_threads"] for pool in pools if pool["user_api"] == "blas"})
"""
    unset = {f"{name}_NUM_THREADS": "" for name in ("OMP", "OPENBLAS", "MKL", "BLIS")}
    every_core = {"preexec_fn": lambda: os.sched_setaffinity(0, range(os.cpu_count()))}
    assert "{1}" in python(["-c", script], env=unset, **every_core)
    assert "{2}" in python(["-c", script], env=unset | {"OMP_NUM_THREADS": "2"}, **every_core)
