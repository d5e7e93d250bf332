"""`solve` and `hamiltonian` in a user's script, among the script's own options and ranks."""

import warnings

import numpy as np
import pytest
from launch import on_ranks
from petsc4py import PETSc
from strategies import disordered

import slepc_mbl

pytestmark = pytest.mark.petsc


def notices(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **keywords)
    return result, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("option", "phrase"),
    [
        ("-mbl_boundary open", "Chain sets boundary = periodic"),
        ("-mbl_delta 0.5", "Chain sets delta"),
        ("-mbl_L 12", "Chain sets L = 7"),
        ("-mbl_epsilon 0.2", "sets it to 0.5"),
        ("-eps_nev 7", "sets it to 3"),
        ("-mbl_obsevables all", "Did you mean -mbl_observables"),
        ("-mbl_samples 5", "only to slepc_mbl.run"),
        ("-eps_nevv 7", "-eps_nevv was not used"),
        ("-eps_smallest_real", "Use -mbl_epsilon 0"),
        ("-st_shift -4", "Use -eps_target"),
        ("-edges_eps_largest_magnitude", "E_min and E_max"),
    ],
)
def test_arguments_win_with_one_warning(petsc_options, option, phrase):
    plain = slepc_mbl.solve(disordered(7), nev=3)
    petsc_options(option)
    sample, (notice,) = notices(slepc_mbl.solve, disordered(7), nev=3)
    assert phrase in notice
    np.testing.assert_allclose(sample.energies, plain.energies, rtol=0, atol=1e-10)


def test_options_that_agree_or_that_the_script_reads_get_no_warning(petsc_options):
    petsc_options("-mbl_L 7 -mbl_boundary periodic -eps_nev 3 -mbl_h 2 -my_own 1 -eps_ncv 22")
    chain = disordered(7, PETSc.Options().getReal("mbl_h"))
    assert notices(slepc_mbl.solve, chain, nev=3)[1] == []


def test_hamiltonian_warns_too(petsc_options):
    petsc_options("-mbl_boundary open -eps_nev 7")
    matrix, (notice,) = notices(slepc_mbl.hamiltonian, disordered(4))
    matrix.destroy()
    assert "-mbl_boundary open is ignored" in notice


def test_ranks_that_disagree_all_raise():
    assert "all refused" in on_ranks("disagreement.py", 3)
