import pytest
from launch import on_ranks, slow
from own_physics import CASES

pytestmark = pytest.mark.petsc


@pytest.mark.parametrize("case", CASES)
def test_one_rank_matches_the_oracle(case):
    case("cpu")


@pytest.mark.parametrize(
    ("ranks", "cases"),
    [
        (3, "flux flux_quenches whole_spectra circuit_quenches"),
        slow(3, "circuits checkpoints"),
        slow(5, "circuits"),
    ],
)
def test_several_ranks_match_the_oracle(ranks, cases):
    assert "all match" in on_ranks("physics.py", ranks, "cpu", *cases.split())
