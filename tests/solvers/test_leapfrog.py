from unittest import mock

import numerics
import numpy as np
import pytest
from forced_schemes import LEAPFROGS, forced
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import ROOT, on_ranks, options_file, python, run, slow
from leapfrog_cases import assert_close_to_oracle, check_steps
from oracle import Oracle, assert_nearest_levels
from strategies import chains, disordered

from slepc_mbl import Chain, load, solve
from slepc_mbl.backends.rates import RATES
from slepc_mbl.kernels.chain import cpu_leapfrog
from slepc_mbl.kernels.updates import plain_update, update_with_extra
from slepc_mbl.model.bonds import chain_bonds
from slepc_mbl.model.matrix_statistics import statistics_of
from slepc_mbl.solvers.block import groups, judge, leapfrog, leapfrog_scheme
from slepc_mbl.solvers.block.leapfrog import LeapfrogSettings, coefficients
from slepc_mbl.solvers.block.leapfrog_scheme import planned_smoothing
from slepc_mbl.solvers.block.recurrence import SchemeInputs

pytestmark = [pytest.mark.petsc, pytest.mark.filterwarnings("ignore:Some levels are degenerate")]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@settings(max_examples=8)
@pytest.mark.parametrize("share", [0, 0.2])
@given(
    chain=chains(shortest=13, longest=15), reach=st.sampled_from([0.9, 0]), relaxed=st.booleans()
)
def test_steps_match_the_stated_recurrence(dtype, share, chain, reach, relaxed):
    check_steps(chain, dtype, share, reach, relaxed=relaxed)


@pytest.mark.parametrize("boundary", ["periodic", "open"])
@pytest.mark.parametrize(("dtype", "share"), [("f4", 0), ("f8", 0.2)])
def test_steps_of_lines_with_up_to_nine_high_bonds(boundary, dtype, share):
    check_steps(disordered(20, sz=-5, boundary=boundary), dtype, share, 0.9, relaxed=True)


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("relaxed", [False, True])
def test_the_kernel_for_large_states_takes_the_same_steps(monkeypatch, share, relaxed):
    monkeypatch.setattr(cpu_leapfrog, "_LARGE", 0)
    check_steps(disordered(10), "f8", share, 0.9, relaxed=relaxed)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("j2", [0, 0.6])
@pytest.mark.parametrize("relaxed", [False, True])
def test_steps_on_a_stored_matrix(dtype, share, j2, relaxed):
    chain = disordered(10, couplings=chain_bonds(10, "open", 0.7, j2, 0.3))
    check_steps(chain, dtype, share, 0.9, relaxed=relaxed)


@pytest.mark.parametrize(("share", "gain"), [(0, 2), (0.2, 4)])
def test_bent_coefficients_divide_the_largest_error(share, gain):
    """Of the exact modes of one step, which a dense eigensolver finds."""
    matrix, tau, reach = Oracle.of(disordered(10, 1)).matrix(), 0.01, 0.3
    hopping, d = matrix - np.diag(matrix.diagonal()), matrix.diagonal()
    n, in_a = len(d), np.array([(s & 0x155).bit_count() % 2 == 0 for s in Oracle(d[:10]).states])
    d, one = d[:, None], np.eye(2 * n)

    def largest_residual(bent_for):
        a, b = coefficients(LeapfrogSettings(tau, share, None, bent_for, 0, 1, 0))
        x, v = one[:n].astype(complex), one[n:].astype(complex)
        arguments = (x.real, x.imag), (v.real, v.imag), (2 * hopping @ x.real, 0), a.scale * d, a
        after, _, lag = update_with_extra(*arguments) if share else (plain(x, a), 0, (0 * v, 0))
        x = np.where(in_a[:, None], after[0] + 1j * after[1], x)
        after = plain(x, b)
        x = np.where(in_a[:, None], x, after[0] + 1j * after[1])
        step = np.vstack((x, (lag[0] + 1j * lag[1]) * in_a[:, None]))
        turns, modes = np.linalg.eig(step)
        levels = -np.tan(np.angle(turns) / 2) / tau
        inside = (abs(turns) > 0.5) & (abs(levels) < reach)
        # On B, the value at the time of A; or the mean of those just before and just after.
        back = (1 + 1 / turns[inside]) / 2 if share else turns[inside] ** -0.5
        vectors = modes[:n, inside] * np.where(in_a[:, None], 1, back)
        errors = matrix @ vectors - vectors * levels[inside]
        return (np.linalg.norm(errors, axis=0) / np.linalg.norm(vectors, axis=0)).max()

    def plain(x, row):
        flips = 2 * hopping @ x
        return plain_update((x.real, x.imag), (flips.real, flips.imag), row.scale * d, row)[0]

    assert largest_residual(0.0) / largest_residual(reach) == pytest.approx(gain, rel=0.25)


def test_steps_without_avx512():
    script = "import leapfrog_cases; leapfrog_cases.check_narrow_registers()"
    env = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert "steps match" in python(["-c", script], env=env)


@given(chains(shortest=3, longest=9))
def test_statistics_match_the_matrix(chain):
    matrix, statistics = Oracle.of(chain).matrix(), statistics_of(chain)
    diagonal = np.diag(matrix)
    hopping = np.linalg.eigvalsh(matrix - np.diag(diagonal))
    assert statistics.hopping_norm == pytest.approx(np.abs(hopping).max(), abs=1e-12)
    assert statistics.hopping_variance == pytest.approx(np.mean(hopping**2), abs=1e-12)
    assert statistics.mean == pytest.approx(diagonal.mean(), abs=1e-12)
    low, high = statistics.diagonal_range
    assert low - 1e-12 <= diagonal.min() and diagonal.max() <= high + 1e-12
    if len(hopping) > 1:  # a graph is bipartite just if its spectrum is symmetric
        assert statistics.bipartite == np.allclose(hopping, -hopping[::-1])


@pytest.mark.parametrize("name", LEAPFROGS)
@pytest.mark.parametrize(
    ("chain", "epsilon"),
    [(disordered(12, 1), 0.5), (disordered(13, 2, boundary="open", delta=-0.6), 0.35)],
    ids=["ring", "open"],
)
def test_each_scheme_finishes_by_itself(name, chain, epsilon):
    with forced(name) as tried:
        sample = solve(chain, 20, epsilon, "chebyshev", tol=1e-5)
    assert tried == [sample.scheme] and sample.method == "chebyshev"
    assert ("extra" in sample.scheme, sample.scheme[-6:]) == ("extra" in name, name[-6:])
    assert ("relaxed" in sample.scheme) == ("relaxed" in name)
    assert_close_to_oracle(sample, chain, 20, epsilon)


FRUSTRATED = disordered(13, 1, couplings=chain_bonds(13, "periodic", 0.55, 1.0, 0.55))


@pytest.mark.parametrize(
    "name", ["extra single", "plain double", "extra double", "relaxed extra double"]
)
@pytest.mark.parametrize("chain", [disordered(13, 1), FRUSTRATED], ids=["odd ring", "J1-J2"])
def test_schemes_finish_where_there_are_no_two_halves(name, chain):
    with forced(name) as tried:
        sample = solve(chain, 20, solver="chebyshev", tol=1e-5)
    assert tried == [sample.scheme]
    assert_close_to_oracle(sample, chain, 20)


def test_many_pairs_by_the_leapfrog():
    chain = disordered(13, 2, boundary="open")
    with forced("extra double") as tried:
        sample = solve(chain, 200, solver="chebyshev", tol=1e-5)
    assert tried == [sample.scheme]
    assert_close_to_oracle(sample, chain, 200)


def test_more_snapshots_clear_a_doubtful_gap_without_a_new_solve(monkeypatch):
    chain, doubts = disordered(12, 1), iter([True])
    monkeypatch.setattr(judge.Judge, "_leaves_doubt", lambda *_: next(doubts, False))
    with forced("extra single") as tried:
        sample = solve(chain, 20, solver="chebyshev", tol=1e-5)
    assert not list(doubts) and tried == [sample.scheme]
    assert_close_to_oracle(sample, chain, 20)


def test_leapfrog_reaches_the_default_tolerance():
    chain = disordered(12)
    with forced("extra double") as tried:
        sample = solve(chain, 6, solver="chebyshev")
    assert len(tried) == 1
    numerics.assert_matches_oracle(sample, Oracle.of(chain), 6)


@pytest.mark.parametrize("name", ["plain double", "extra double"])
def test_smoothing_brings_rough_pairs_to_the_goal_and_leaves_the_others(name, monkeypatch):
    smooth, seen = leapfrog.smooth, []

    def watching(problem, pairs, goal, *rest):
        before = pairs.residuals / goal
        pairs = smooth(problem, pairs, goal, *rest)
        seen.append((before, pairs.residuals / goal))
        return pairs

    monkeypatch.setattr(leapfrog, "smooth", watching)
    chain, (tol, stretch) = disordered(12), (1e-6, 1.3) if "plain" in name else (1e-9, 2)
    with forced(name, lambda scheme: longer_step(scheme, stretch)) as tried:
        sample = solve(chain, 6, solver="chebyshev", tol=tol)
    before, after = seen[-1]
    assert len(tried) == 1 and before.max() > 1 > after.max()
    np.testing.assert_allclose(after[before < 0.9], before[before < 0.9], rtol=0.05)
    assert_close_to_oracle(sample, chain, 6)


def longer_step(scheme, factor):
    return scheme._replace(settings=scheme.settings._replace(step=factor * scheme.settings.step))


@given(st.floats(-1, 1.3), st.floats(2, 5), st.sampled_from([1e-5, 1e-7, 1e-9]), st.floats(0.3, 20))
def test_smoothing_cuts_no_level_of_the_band_and_hides_no_large_error(edge, levels, limit, h):
    statistics, density = statistics_of(Chain(h * np.cos(np.arange(18)))), 10**levels
    reach = 53 / (2 * density)
    inputs = SchemeInputs(
        statistics, 48620, 50, 250, 0.0, density, reach, 10**edge + reach, RATES["cpu"]
    )
    with mock.patch.object(leapfrog_scheme, "planned_smoothing", wraps=planned_smoothing) as plan:
        offers = leapfrog_scheme.LeapfrogScheme.offers(inputs, limit)
    assert plan.call_count >= len(offers)
    for call in plan.call_args_list:
        degree, _ = planned_smoothing(*call.args)
        assert degree <= 1 + inputs.slope / (reach + 125 / density)
    for scheme in offers:
        step, share, _, wide, *_ = scheme.settings
        assert scheme.error <= limit * (1 + 1e-9)
        assert leapfrog_scheme._truncation_error(inputs, share, wide, step) < 2.5e-5


def test_short_chains_at_strong_disorder_seldom_need_a_second_rayleigh_ritz_step(monkeypatch):
    steps, step = [], groups.rayleigh_ritz
    monkeypatch.setattr(groups, "rayleigh_ritz", lambda *given: steps.append(1) or step(*given))
    for fields in np.random.default_rng(0).uniform(-6, 6, (30, 12)):
        solve(Chain(fields), solver="chebyshev", tol=1e-5)
    assert len(steps) <= 45


def test_leapfrog_is_chosen_where_it_pays_and_needs_fewer_products():
    chain = disordered(16, 5)
    tight, loose = (solve(chain, solver="chebyshev", tol=tol) for tol in (1e-9, 1e-5))
    assert tight.scheme == "chebyshev, double" and loose.scheme.startswith("leapfrog")
    assert loose.matvecs < 0.5 * tight.matvecs
    for name in ("energies", "entropy", "twist", "magnetization", "gap_ratios"):
        np.testing.assert_allclose(getattr(loose, name), getattr(tight, name), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "change",
    [{"step": 0.2}, {"step": 0.4}, {"damping": 6}, {"dtype": np.dtype("f4")}],
    ids=["inaccurate", "unstable", "leaking", "noisy"],
)
def test_a_wrong_prediction_is_followed_by_a_safer_scheme(change):
    def spoil(scheme):
        return scheme._replace(settings=scheme.settings._replace(**change))

    chain = disordered(12)
    with forced("extra double", spoil) as tried:
        sample = solve(chain, 6, solver="chebyshev")
    assert len(tried) > 1 and sample.scheme == tried[-1]
    numerics.assert_matches_oracle(sample, Oracle.of(chain), 6)


@pytest.mark.parametrize("name", ["extra single", "extra double"])
@pytest.mark.parametrize("split", [0, 1e-3, 3e-2])
def test_a_loose_tolerance_keeps_close_levels_apart(name, split):
    # At second order, a weak field splits the pairs of levels that a clean ring has.
    chain = Chain(split * np.random.default_rng(3).uniform(-1, 1, 12), delta=0.7)
    tight = solve(chain, 20, solver="chebyshev")
    with forced(name):
        loose = solve(chain, 20, solver="chebyshev", tol=0.1)
    assert_nearest_levels(loose.energies, Oracle.of(chain).levels(), loose.target, 20, 1e-9)
    assert np.isnan(loose.gap_ratios).any() == (split == 0)
    np.testing.assert_allclose(loose.gap_ratios, tight.gap_ratios, rtol=0, atol=1e-4)


def test_a_gap_below_the_tolerance_still_gives_r():
    # Localized states of a nearly mirror-symmetric chain come in close pairs.
    half, asymmetry = np.random.default_rng(5).uniform(-1, 1, (2, 6))
    chain = Chain(np.append(6 * half, 6 * half[::-1] + 3e-6 * asymmetry), boundary="open")
    with forced("extra double"):
        sample = solve(chain, 30, solver="chebyshev", tol=1e-5)
    assert np.diff(sample.energies).min() < 1e-5
    assert_close_to_oracle(sample, chain, 30)


@pytest.mark.slow
def test_extras_that_need_small_amplitudes_get_the_tight_tolerance():
    options = "-mbl_L 16 -mbl_h 10 -mbl_observables kl_divergence -mbl_output a.h5"
    output = run(f"{options_file('ensemble.opts')} {options}")
    assert "For the sake of kl_divergence" in output
    assert load("a.h5")[0].residuals.max() <= 1e-9


@pytest.mark.parametrize("ranks", [slow(2), 3, slow(4)])
def test_schemes_over_ranks(ranks):
    assert "schemes agree" in on_ranks("schemes_on_ranks.py", ranks)


@pytest.mark.slow
def test_the_plan_the_summary_and_the_file_name_the_scheme():
    options = f"{options_file('ensemble.opts')} -mbl_L 12,16 -mbl_output a.h5"
    plan = run(f"{options} -mbl_dry_run")
    assert plan.index("scheme: chebyshev, double") < plan.index("scheme: leapfrog")
    output = run(options)
    short, long = load("a.h5")
    assert (short.scheme, long.method) == ("chebyshev, double", "chebyshev")
    assert long.scheme.startswith("leapfrog") and 1e-9 < long.residuals.max() <= 1e-5
    assert f"1 sample(s) at L = 16: {long.scheme}" in output
    assert "-eps_tol 1e-5" in (ROOT / "options/ensemble.opts").read_text()


@pytest.mark.parametrize("times", [12, 31, 32, 33, 100, 301])
@pytest.mark.parametrize("bent", [1, 2])
def test_a_snapshot_weighs_the_halves_of_a_mode_as_an_eigenvector_needs(times, bent):
    """With one bent half, the other is the mean of its values a step before and a step after."""
    settings = LeapfrogSettings(0.1, 0.1 * (bent == 1), None, 0, 0, 0, 0)
    _, weights = leapfrog._snapshot_window(times, settings)
    for angle in (0.0, 1e-3, 5e-3):
        turned = weights * np.exp(1j * angle * np.arange(len(weights)))
        ratio = turned[::2].sum() / turned[1::2].sum()
        assert abs(ratio - (np.cos(angle) if bent == 1 else 1)) < 1e-14 + 3 * angle**4
