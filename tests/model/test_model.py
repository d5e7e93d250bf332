import hashlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from slepc_mbl import Chain
from slepc_mbl.model.basis import SzBasis
from slepc_mbl.model.disorder import draw_fields


@given(st.integers(2, 15), st.data())
def test_basis_is_the_sector_in_ascending_order(L, data):
    ups = data.draw(st.integers(0, L))
    basis = SzBasis(L, ups)
    states = np.concatenate(list(basis.batches(range(basis.dimension), 100)))
    assert states.tolist() == [state for state in range(2**L) if state.bit_count() == ups]
    assert basis.rows(states).tolist() == list(range(len(states)))
    assert basis.segment_count == len(basis.segments.high_words)


def test_dilute_sector_of_the_longest_chain_is_small():
    basis = SzBasis(62, 1)
    assert basis.states(range(62)).tolist() == [1 << j for j in range(62)]


@pytest.mark.parametrize("parts", [1, 2, 3, 7])
def test_split_is_balanced(parts):
    basis = SzBasis(18, 9)
    rows = basis.row_counts(parts)
    assert rows.sum() == math.comb(18, 9)
    assert np.ptp(rows) <= 2 * basis.segments.lengths.max()


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ({"fields": [1.0]}, "2 to 62"),
        ({"fields": [0.0] * 63}, "2 to 62"),
        ({"fields": [1, math.nan]}, "finite"),
        ({"fields": [1, 2j]}, "real"),
        ({"fields": [[1, 2], [3, 4]]}, "flat"),
        ({"fields": [1, 2], "delta": math.inf}, "finite"),
        ({"fields": [1, 2], "boundary": "ring"}, "periodic"),
        ({"fields": [1, 2, 3], "sz": 0}, "half-integer"),
        ({"fields": [1, 2], "sz": 2}, "from -1 to 1"),
        ({"fields": [1, 2], "sz": math.nan}, "no sector"),
    ],
)
def test_bad_chain_is_refused(arguments, phrase):
    with pytest.raises(ValueError, match=phrase):
        Chain(**arguments)


def test_draw_follows_its_documented_recipe():
    digest = hashlib.shake_256(b"slepc_mbl/7/4/0x1.8000000000000p+1/uniform/5").digest(32)
    words = [int.from_bytes(digest[i : i + 8], "little") >> 12 for i in range(0, 32, 8)]
    expected = [3 * (2 * (word + 0.5) / 2**52 - 1) for word in words]
    assert draw_fields(7, 4, 3.0, "uniform", 5).tolist() == expected


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("uniform", stats.uniform(-2, 4)),
        ("gaussian", stats.norm(0, 2)),
        ("quasiperiodic", stats.arcsine(-2, 4)),
    ],
)
def test_draws_follow_their_distribution(name, law):
    values = [draw_fields(0, 6, 2.0, name, index)[3] for index in range(2000)]
    assert stats.kstest(values, law.cdf).pvalue > 1e-3


def test_quasiperiodic_fields_turn_by_the_golden_ratio():
    h = draw_fields(0, 20, 2.0, "quasiperiodic", 0)
    factor = 2 * math.cos(math.pi * (math.sqrt(5) - 1))
    np.testing.assert_allclose(h[2:] + h[:-2], factor * h[1:-1], atol=1e-12)


@pytest.mark.parametrize("other", [(1, 8, 2.0), (0, 9, 2.0), (0, 8, 2.5)])
def test_another_seed_length_or_strength_is_independent(other):
    first, second = (
        [draw_fields(*key, "uniform", index)[0] for index in range(1000)]
        for key in ((0, 8, 2.0), other)
    )
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.12
