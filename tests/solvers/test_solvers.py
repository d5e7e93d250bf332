import cluster_sweep
import long_sweep
import numerics
import numpy as np
import pytest
from chain_sweep import RUNS, check_problem
from launch import ROOT, slow
from mpi4py import MPI
from oracle import Oracle, assert_matches_oracle, assert_nearest_levels
from strategies import disordered

from slepc_mbl import Chain, ConvergenceError, solve
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.operators.chain import ChainOperator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.solvers.block import ladder
from slepc_mbl.solvers.check import check
from slepc_mbl.solvers.edges import find_edges
from slepc_mbl.solvers.krylov import finds_nothing
from slepc_mbl.solvers.polish import polish
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import residual_norms

pytestmark = [pytest.mark.petsc, pytest.mark.filterwarnings("ignore:Some levels are degenerate")]


@pytest.mark.parametrize("solver", ["sinvert", "chebyshev"])
@pytest.mark.parametrize("case", numerics.CASES)
def test_numerics(case, solver):
    case(solver)


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ("", ["krylovschur", "sinvert", "minres", "row-norm", "matrix-free XXZ"]),
        ("-st_pc_type none", ["minres", "type: none"]),
        ("-st_pc_type jacobi", ["type: jacobi", "absolute value"]),
        ("-st_ksp_type symmlq", ["type: symmlq", "row-norm"]),
        ("-eps_type lanczos", ["type: lanczos"]),
        ("-eps_type jd", ["type: jd", "row-norm"]),
        ("-bv_type vecs -eps_ncv 40 -st_ksp_rtol 1e-11", ["type: vecs", "(ncv): 40", "=1e-11"]),
        ("-mbl_mat_type aij", ["seqaij", "row-norm"]),
        ("-st_pc_type python -st_pc_python_type slepc_mbl.RowNormPC", ["row-norm"]),
        (ROOT / "options/direct.opts", ["preonly", "cholesky"]),
    ],
)
def test_users_options_win(petsc_options, capfd, options, shown):
    if not isinstance(options, str):
        options = " ".join(line for line in options.read_text().splitlines() if line[:1] == "-")
    petsc_options(f"{options} -eps_view")
    chain = disordered(10)
    assert_matches_oracle(solve(chain, nev=10), Oracle.of(chain), 10)
    view = capfd.readouterr().out
    assert [phrase for phrase in shown if phrase not in view] == []


@pytest.mark.parametrize("preconditioner", ["python", "jacobi", "none"])
def test_fused_minres_takes_the_iterations_that_petscs_does(petsc_options, capfd, preconditioner):
    petsc_options(f"-st_pc_type {preconditioner} -eps_view")
    chain = disordered(10)
    fused = solve(chain, nev=3)
    assert "fused loop" in capfd.readouterr().out
    petsc_options("-st_ksp_converged_reason")  # an option that only PETSc's own loop heeds
    stock, output = solve(chain, nev=3), capfd.readouterr().out
    assert "fused loop" not in output and "CONVERGED_RTOL" in output
    assert fused.matvecs == pytest.approx(stock.matvecs, rel=0.1)
    assert_matches_oracle(fused, Oracle.of(chain), 3)


@pytest.mark.parametrize("seed", range(4))
def test_row_norm_pays_where_the_diagonal_dominates(petsc_options, seed):
    """At weak disorder the rows' norms are all alike, and no preconditioner may do as well."""
    products = {}
    for kind in ("python", "none"):
        petsc_options(f"-st_pc_type {kind}")
        products[kind] = solve(disordered(10, 20, seed), nev=3).matvecs
    assert products["python"] < 0.5 * products["none"]


@pytest.mark.parametrize("solver", ["sinvert", "chebyshev"])
@pytest.mark.parametrize("tol", [1e-3, 1e-12])
def test_any_tolerance_gives_the_same_levels(petsc_options, solver, tol):
    petsc_options(f"-eps_tol {tol}")
    chain = disordered(10)
    sample, _ = numerics.solved(chain, solver, 10)
    assert sample.residuals.max() <= tol
    assert_nearest_levels(sample.energies, Oracle.of(chain).levels(), sample.target, 10, 1e-9)


# Seeds 57 to 148 have wide windows, whose outer levels need a well orthogonalized basis.
# 224 has a cluster at an edge. 551 and 897 have dozens of levels within 1e-7 of the target.
@pytest.mark.parametrize(
    "seed", [*range(20, 28), slow(28), *range(29, 45), 57, 65, 127, 148, 224, 551, 897]
)
def test_sweep(seed):
    check_problem(seed)


@pytest.mark.parametrize("seed", [2, 3, 27, 35, 37])
def test_sweep_with_each_scheme_forced(seed):
    assert any("forced" in outcome for outcome in check_problem(seed, RUNS))


@pytest.mark.parametrize("seed", range(6))
def test_cluster_sweep(seed):
    cluster_sweep.check_problem(seed)


def test_spare_levels_that_end_inside_a_cluster():
    sample = solve(Chain(5 * np.arange(10), "open", delta=0), nev=10)
    distances = np.sort(np.abs(sample.energies))
    np.testing.assert_allclose(distances, [2.450494] * 6 + [2.499754] * 4, atol=1e-6)
    assert sample.matvecs < 300_000  # a stall takes millions


@pytest.mark.slow
def test_long_sweep():
    assert "leapfrog" in long_sweep.check_problem(52)[1]


def test_a_nearer_level_keeps_its_place_while_it_converges():
    # 90 levels lie within 1e-6 of the target, and 22 on it: all closer than their early residuals.
    random = np.random.default_rng(72)
    h = 10 ** random.uniform(-9.5, -6.5)
    chain = Chain(random.uniform(-h, h, 12), delta=0)
    sample = solve(chain, nev=2, solver="chebyshev")
    assert_nearest_levels(sample.energies, Oracle.of(chain).levels(), sample.target, 2, 1e-9)


@pytest.mark.parametrize("error", [0.1, 3])
def test_chebyshev_recovers_from_a_wrong_density_of_states(monkeypatch, error):
    find = ladder.find_band
    monkeypatch.setattr(
        ladder,
        "find_band",
        lambda problem, wanted, spare, *rest: find(problem, wanted * error, spare * error, *rest),
    )
    chain = disordered(12)
    assert_matches_oracle(solve(chain, solver="chebyshev"), Oracle.of(chain), 50)


def test_published_levels_at_sixteen_sites():
    # From the test output of the code by Pietracaprina, Macé, Luitz and Alet, SciPost Phys. 5, 045.
    fields = "0.557068 2.06559 2.14767 2.08351 0.741382 -0.69371 -1.21479 -2.65972 -1.36406"
    fields += " -0.134009 1.87301 -0.120137 -0.643291 2.01647 -0.975623 0.889031"
    sample = solve(Chain(np.array(fields.split(), float)), nev=3, solver="chebyshev")
    energies = [0.31753723830856, 0.317984952317157, 0.318042077058949]
    site_four = [-0.00173428049197, -0.397533624061331, 0.081050694789055]
    np.testing.assert_allclose(sample.energies, energies, rtol=0, atol=1e-10)
    np.testing.assert_allclose(sample.magnetization[:, 3], site_four, rtol=0, atol=1e-7)


@pytest.fixture
def exact():
    """A problem, and more of its true pairs than it asks for."""
    chain = disordered(10)
    with Problem(
        ChainOperator(chain, MPI.COMM_WORLD), Request(nev=16), CPU, Meter(products=10**6)
    ) as problem:
        problem.set_spectrum(find_edges(problem))
        yield problem, *Oracle.of(chain).nearest(16)


def test_check_catches_each_kind_of_wrong_result(exact):
    problem, energies, vectors = exact
    claimed = np.zeros(16)
    assert check(problem, Eigenpairs(energies, claimed, vectors)).residuals.max() < 1e-13
    twice, backwards = [0, *range(15)], slice(None, None, -1)
    for wrong_energies, wrong_vectors, phrase in (
        (energies[1:], vectors[1:], "15 distinct pairs of 16"),
        (energies + 1e-8, vectors, "true residual"),
        (energies, vectors * np.nan, "true residual"),
        (energies[twice], vectors[twice], "orthonormal"),
        (energies[backwards], vectors[backwards], "order"),
    ):
        with pytest.raises(ConvergenceError, match=phrase):
            check(problem, Eigenpairs(wrong_energies, claimed, wrong_vectors))


def test_polishing_filters_only_the_pairs_that_need_it(exact):
    problem, energies, vectors = exact
    costs = []
    for count in (1, 16):
        rough = vectors.copy()
        rough[:count] += 3e-10 * np.random.default_rng(0).normal(size=rough[:count].shape)
        residuals, before = residual_norms(problem, energies, rough), problem.meter.products
        assert residuals.max() > 1e-9
        check(problem, polish(problem, Eigenpairs(energies, residuals, rough)))
        costs.append(problem.meter.products - before)
    assert costs[0] < costs[1] / 2


def test_probe_sees_any_one_missing_level(exact):
    problem, energies, vectors = exact
    distances = np.abs(energies - problem.target)
    order = np.argsort(distances)
    reaches = distances[order[11]], distances.max()
    assert finds_nothing(problem, vectors, *reaches)
    for missing in order[:12]:
        assert not finds_nothing(problem, np.delete(vectors, missing, axis=0), *reaches)


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ({"nev": 0}, "eps_nev"),
        ({"epsilon": 1.5}, "mbl_epsilon"),
        ({"epsilon": np.nan}, "finite"),
        ({"tol": 0}, "eps_tol"),
        ({"solver": "lanczos"}, "sinvert, chebyshev"),
        ({"chain": Chain(np.zeros(40))}, "L = 40"),
        ({"chain": [0.3, -1.0, 2.0]}, r"Chain\(fields\)"),
        ({"comm": 0}, "communicator"),
    ],
)
def test_solve_refuses_bad_arguments(arguments, phrase):
    with pytest.raises(ValueError, match=phrase):
        solve(**{"chain": disordered(4)} | arguments)


@pytest.mark.parametrize("solver", ["chebyshev", "sinvert"])
@pytest.mark.parametrize(("unit", "tol"), [(1e-24, 1e-9), (1e-10, 1e-9), (1e-3, 1e-9), (1e9, 0.1)])
def test_the_unit_of_energy_does_not_matter(solver, unit, tol, petsc_options):
    L = 12 if solver == "chebyshev" else 9
    fields, bonds = (
        disordered(L).fields,
        [(i, (i + d) % L, 1 / d) for i in range(L) for d in (1, 2)],
    )
    oracle = Oracle.of(Chain(fields, couplings=bonds))
    levels, vectors = oracle.nearest(10, 0.5)
    chain = Chain(unit * fields, couplings=[(i, j, unit * J) for i, j, J in bonds])
    petsc_options(f"-eps_target {unit * oracle.levels()[[0, -1]].mean():.17g}")
    sample, gaps = solve(chain, 10, solver=solver, tol=tol), np.diff(levels)
    np.testing.assert_allclose(sample.energies / unit, levels, 0, 1e-8)
    np.testing.assert_allclose(sample.entropy, list(map(oracle.entropy, vectors)), 0, 1e-6)
    np.testing.assert_allclose(sample.gap_ratios, np.exp(-abs(np.diff(np.log(gaps)))), 0, 1e-6)
    assert sample.fields.tolist() == chain.fields.tolist() and sample.residuals.max() <= tol
    assert sample.e_max / unit == pytest.approx(oracle.levels()[-1])
