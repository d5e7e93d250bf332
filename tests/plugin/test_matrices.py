import numpy as np
import pytest
from hypothesis import given
from oracle import Oracle
from petsc4py import PETSc
from strategies import chains, disordered

import slepc_mbl

pytestmark = pytest.mark.petsc


def applied(operation, matrix, values):
    x, y = matrix.createVecs()
    x.array = values
    operation(x, y)
    return y.array.copy()


def row_norm_pc(matrix):
    pc = PETSc.PC().create()
    pc.setType("python")
    pc.setPythonType("slepc_mbl.RowNormPC")
    pc.setOperators(matrix)
    pc.setUp()
    return pc


@pytest.mark.parametrize("kind", ["shell", "aij"])
@given(chain=chains(longest=11))
def test_matrix_and_its_shifted_duplicate_match_oracle(petsc_options, kind, chain):
    petsc_options(f"-mbl_mat_type {kind}")
    dense = Oracle.of(chain).matrix()
    x = np.random.default_rng(0).normal(size=len(dense))
    matrix = slepc_mbl.hamiltonian(chain)
    assert matrix.getType() == {"shell": "python", "aij": "seqaij"}[kind]
    twin = matrix.duplicate(copy=True)
    twin.scale(2.0)
    twin.shift(-0.7)
    np.testing.assert_allclose(applied(matrix.mult, matrix, x), dense @ x, atol=1e-12)
    matrix.destroy()

    shifted = 2 * dense - 0.7 * np.eye(len(dense))
    np.testing.assert_allclose(applied(twin.mult, twin, x), shifted @ x, atol=1e-12)
    np.testing.assert_allclose(twin.getDiagonal().array, np.diag(shifted), atol=1e-12)
    assert twin.norm(PETSc.NormType.INFINITY) == pytest.approx(np.linalg.norm(shifted, np.inf))
    assert twin.norm(PETSc.NormType.FROBENIUS) == pytest.approx(np.linalg.norm(shifted))
    scaled = applied(row_norm_pc(twin).apply, twin, x)
    np.testing.assert_allclose(scaled, x / np.linalg.norm(shifted, axis=1))


@pytest.mark.parametrize("kind", ["aij", "sbaij", "dense"])
def test_row_norm_pc_on_any_symmetric_matrix(kind):
    dense = np.array([[1.0, -2, 0, 4], [-2, 0, 0, 3], [0, 0, 0, 0], [4, 3, 0, 5]])
    matrix = PETSc.Mat().createDense(dense.shape, array=dense.copy()).convert("aij", PETSc.Mat())
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix = matrix.convert(kind, PETSc.Mat())
    scaled = applied(row_norm_pc(matrix).apply, matrix, np.ones(4))
    np.testing.assert_allclose(scaled, np.array([21, 13, 1, 50]) ** -0.5)


def test_row_norm_pc_follows_a_new_shift():
    chain = disordered(6)
    matrix = slepc_mbl.hamiltonian(chain)
    pc = row_norm_pc(matrix)
    matrix.shift(3.0)
    norms = np.linalg.norm(Oracle.of(chain).matrix() + 3 * np.eye(20), axis=1)
    np.testing.assert_allclose(applied(pc.apply, matrix, norms), 1)


@pytest.mark.parametrize(("scalar", "phrase"), [(complex, "complex"), (np.float32, "float32")])
def test_other_scalar_types_are_refused_by_name(monkeypatch, scalar, phrase):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    with pytest.raises(ValueError, match=phrase):
        slepc_mbl.hamiltonian(disordered(4))


def as_array(matrix):
    return np.array([applied(matrix.mult, matrix, unit) for unit in np.eye(matrix.getSize()[0])])


@pytest.mark.parametrize("kind", ["shell", "aij"])
def test_matrix_algebra(petsc_options, kind):
    petsc_options(f"-mbl_mat_type {kind}")
    chain = disordered(6)
    H, dense, one = slepc_mbl.hamiltonian(chain), Oracle.of(chain).matrix(), np.eye(20)
    zero, identity, mixed = H.duplicate(), H.copy(), H.copy()
    identity.scale(0)
    identity.shift(1)
    mixed.shift(2)
    mixed.aypx(3, H)
    mixed.axpy(0.5, identity)
    for matrix, expected in (
        (zero, 0 * one),
        (identity, one),
        (mixed, 4 * dense + 6.5 * one),
        (H + H, 2 * dense),
        (H - 2 * H, -dense),
        (3 + H, 3 * one + dense),
        (H, dense),
    ):
        np.testing.assert_allclose(as_array(matrix), expected, atol=1e-12)
        np.testing.assert_allclose(matrix.getDiagonal().array, np.diag(expected), atol=1e-12)


@pytest.mark.parametrize(
    "use",
    [
        lambda H: H.getValuesCSR(),
        lambda H: H.getRow(0),
        lambda H: H + slepc_mbl.hamiltonian(disordered(6, seed=1)),
        lambda H: PETSc.Mat().createDense((20, 20), array=np.eye(20)) + H,
        lambda H: PETSc.Mat().createDense((20, 20), array=np.eye(20)) - H,
    ],
)
def test_what_the_shell_cannot_do_points_to_the_assembled_matrix(use):
    with pytest.raises(ValueError, match="-mbl_mat_type aij"):
        use(slepc_mbl.hamiltonian(disordered(6)))
