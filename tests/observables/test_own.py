"""Users' functions as observables: in scripts, and through the file and the analysis."""

import csv
import re
from dataclasses import fields
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import refused, run, slow
from oracle import Oracle
from strategies import disordered

from slepc_mbl import analyze, averages, evolve, load, solve
from slepc_mbl.observables.own import OUR_NAMES
from slepc_mbl.sample import Quench, Sample
from slepc_mbl.tasks import eigenpairs

pytestmark = pytest.mark.petsc
MINE = """
import numpy as np
def bond(states):
    return states.expect([("zz", [0, 1], 1.0)])
def hops(states):
    return np.stack([states.expect([("+-", [0, j], 1 + 1j)]) for j in range(1, states.L)], axis=1)
"""
SMALL = "-mbl_L 6 -eps_nev 4 -mbl_output a.h5"


def raising(states):
    return states.expect([("z", [states.L], 1.0)])


def one_number(states):
    return 1.0


def undefined(states):
    return np.full(len(states), np.nan)


def words(states):
    return ["a"] * len(states)


def entropy(states):
    return states.entropy([0])


@pytest.mark.parametrize(
    ("function", "phrase"),
    [
        (raising, r"raising \(.*test_own.py, line \d+\).*no site 12"),
        (one_number, r"one_number .*line \d+.*shape \(\)"),
        (undefined, r"undefined .*line \d+.*NaN"),
        (words, "no array of numbers"),
        (entropy, r"entropy .*line \d+.*name of ours"),
        (lambda states: states.energies, "no name"),
        (partial(raising), "no name"),
        ("participaton", "participation"),
        (3, "no name and no function"),
    ],
)
def test_a_bad_function_is_refused_before_the_solve(monkeypatch, function, phrase):
    monkeypatch.delattr(eigenpairs, "find_eigenpairs")
    with pytest.raises(ValueError, match=phrase):
        solve(disordered(12), observables=[function])


def test_what_a_quench_lacks_is_refused_by_name():
    def between(states):
        return states.elements([("z", [0], 1.0)])

    def levels(states):
        return states.energies

    for function, phrase in ((between, "use expect"), (levels, "no energies")):
        with pytest.raises(ValueError, match=phrase):
            evolve(disordered(6), [1, 2], observables=function)


def test_a_function_cannot_change_the_results_and_the_solver_aims_tighter_for_it():
    def meddling(states):
        states.energies[:], states.vectors[:] = 0, 0
        return np.ones(len(states))

    chain = disordered(12)
    with pytest.warns(UserWarning, match="1e-0?9"):
        sample = solve(chain, 5, tol=1e-5, vectors=True, observables=[meddling, "participation"])
    np.testing.assert_allclose(sample.energies, Oracle.of(chain).nearest(5)[0], rtol=0, atol=1e-10)
    np.testing.assert_allclose(np.linalg.norm(sample.vectors, axis=1), 1)
    assert sample.residuals.max() <= 1e-9 and [*sample.observables] == ["participation", "meddling"]


def test_a_quench_gives_its_times_and_takes_the_built_in_ones_of_one_state():
    def clock(states):
        return states.times

    quench = evolve(disordered(8), [3, -1, 2], observables=[clock, "entropy_profile"])
    assert quench.observables["clock"].tolist() == [3, -1, 2]
    np.testing.assert_allclose(quench.observables["entropy_profile"][:, 3], quench.entropy)


@pytest.mark.parametrize(
    ("task", "ranks"), [("", 1), slow("-mbl_times 0:3:1", 1), slow("-mbl_ranks_per_sample 3", 3)]
)
def test_it_is_stored_resumed_averaged_and_drawn(task, ranks):
    Path("mine.py").write_text(MINE)
    options = f"{SMALL} {task} -mbl_h 1,3 -mbl_observables mine.py:hops,mine.py:bond"
    run(f"{options} -mbl_samples 2 -mbl_save_vectors", ranks)
    assert "4 of 6" in run(f"{options} -mbl_samples 3 -mbl_save_vectors", ranks)
    Path("mine.py").unlink()
    samples = load("a.h5")
    for sample in samples:
        mean = partial(Oracle(sample.fields).elements, vectors=sample.vectors)
        bond, hops = sample.observables["bond"], sample.observables["hops"]
        np.testing.assert_allclose(bond, mean([("zz", [0, 1], 1)]).diagonal(), atol=1e-12)
        np.testing.assert_allclose(
            hops[:, 2], mean([("+-", [0, 3], 1 + 1j)]).diagonal(), atol=1e-12
        )
    bonds = np.array([each.observables["bond"] for each in samples[:3]])
    found = averages("a.h5")[0]["bond"]
    if "times" in task:
        np.testing.assert_allclose(found[1], bonds.mean(axis=0))
    else:
        assert found == pytest.approx(bonds.mean())
    assert analyze.main(["a.h5"]) == 0
    assert [*Path("analysis").glob("bond*.png")] and [*Path("analysis").glob("hops*.png")]
    with h5py.File("a.h5") as file:
        assert file.attrs["task"] == ("quench" if "times" in task else "eigenpairs")
        assert all("axes" in each.attrs for each in next(iter(file["points"].values())).values())


def test_another_function_under_the_same_name_is_never_mixed_in(capsys):
    options = f"{SMALL} -mbl_observables mine.py:bond"
    Path("mine.py").write_text(MINE)
    run(options)
    Path("mine.py").write_text(MINE.replace("[0, 1]", "[0, 2]"))
    refused(f"{options} -mbl_samples 2", "bond")
    run(f"{options} -mbl_seed 1 -mbl_output b.h5")
    assert analyze.main(["a.h5", "b.h5"]) == 2 and "different functions" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("late", "phrase", "ranks"),
    [
        ("1 / 0", "ZeroDivisionError", 1),
        slow("np.ones((4, 2))", "shape", 1),
        slow("np.full(4, np.inf)", "infinity", 1),
        slow("states.entropy([0]) if MPI.COMM_WORLD.rank else 1 / 0", "ZeroDivisionError", 3),
    ],
)
def test_a_function_that_fails_late_stops_every_rank_and_loses_nothing(late, phrase, ranks):
    """Only the true levels of the second h are so high."""
    body = f"return ({late}) if states.energies[0] > 50 else np.ones(len(states))"
    Path("mine.py").write_text(
        f"import numpy as np\nfrom mpi4py import MPI\ndef f(states):\n    {body}"
    )
    options = f"{SMALL} -mbl_h 1,1000 -mbl_epsilon 0.9 -mbl_ranks_per_sample {ranks}"
    refused(f"{options} -mbl_observables mine.py:f", "f (", "mine.py, line", phrase, ranks=ranks)
    assert [sample.h for sample in load("a.h5")] == [1]


def test_our_names_are_all_listed():
    run(f"{SMALL} -mbl_L 4,6 -mbl_samples 2 -eps_nev all -mbl_observables all")
    assert analyze.main(["a.h5"]) == 0
    with h5py.File("a.h5") as file:
        datasets = {*next(iter(file["points"].values()))}
    with open("analysis/averages.csv") as table:
        rows = {row["quantity"] for row in csv.DictReader(table)}
    used = {*datasets, *rows, *averages("a.h5").dtype.names}
    used |= {each.name for kind in (Sample, Quench) for each in fields(kind)}
    assert {re.sub("(_typical)?(_err)?$", "", name) for name in used} <= OUR_NAMES
