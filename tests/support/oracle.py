"""Exact diagonalization from Kronecker products of spin matrices. It imports nothing of ours."""

from functools import lru_cache, reduce

import numpy as np
from scipy import linalg, sparse

# Index 0 is down, and site 1 is the last factor, so that it is the lowest bit of a state.
SZ = sparse.csr_matrix(np.diag([-0.5, 0.5]))
RAISE = sparse.csr_matrix(np.array([[0.0, 0.0], [1.0, 0.0]]))


def at_site(operator, site, L):
    factors = [sparse.identity(2 ** (L - site)), operator, sparse.identity(2 ** (site - 1))]
    return reduce(sparse.kron, factors).tocsr()


class Oracle:
    def __init__(self, fields, boundary="periodic", delta=1.0, sz=None, couplings=None):
        self.L = L = len(fields)
        z = [at_site(SZ, site, L) for site in range(1, L + 1)]
        up = [at_site(RAISE, site, L) for site in range(1, L + 1)]
        full = -sum(field * operator for field, operator in zip(fields, z, strict=True))
        if couplings is None:
            count = L if boundary == "periodic" else L - 1
            couplings = [(i, (i + 1) % L, 1, delta) for i in range(count)]
        for left, right, flip, ising in couplings:
            i, j = int(left), int(right)
            full = full + flip * (up[i] @ up[j].T + up[i].T @ up[j]) / 2 + ising * z[i] @ z[j]
        self.states = np.flatnonzero(sum(z).diagonal() == (L % 2 / 2 if sz is None else sz))
        self.sparse = full.tocsr()[self.states][:, self.states]
        self.spins = np.column_stack([operator.diagonal()[self.states] for operator in z])

    @classmethod
    def of(cls, chain):
        return cls(chain.fields, chain.boundary, chain.delta, chain.sz, chain.couplings)

    def matrix(self):
        return self.sparse.toarray()

    def levels(self):
        return np.linalg.eigvalsh(self.matrix())

    def nearest(self, nev, epsilon=0.5):
        levels, vectors = np.linalg.eigh(self.matrix())
        target = levels[0] + epsilon * (levels[-1] - levels[0])
        chosen = np.sort(np.argsort(np.abs(levels - target))[:nev])
        return levels[chosen], vectors.T[chosen]

    def schmidt_weights(self, vector, cut):
        full = np.zeros(2**self.L, vector.dtype)
        full[self.states] = vector
        return np.linalg.svd(full.reshape(-1, 2**cut), compute_uv=False) ** 2

    def entropy(self, vector, cut=None):
        weights = self.schmidt_weights(vector, cut or self.L // 2)
        weights = weights[weights > 0]
        return -weights @ np.log(weights)

    def twist(self, vector):
        phases = np.exp(2j * np.pi / self.L * self.spins @ np.arange(1, self.L + 1))
        return np.abs(vector) ** 2 @ phases

    def magnetization(self, vector):
        return np.abs(vector) ** 2 @ self.spins

    def as_tensor(self, vector):
        """With an axis for each site, in their order."""
        full = np.zeros(2**self.L, vector.dtype)
        full[self.states] = vector
        return full.reshape([2] * self.L).T

    def entropy_of_sites(self, vector, *sites):
        leading = np.moveaxis(self.as_tensor(vector), sites, range(len(sites)))
        weights = np.linalg.svd(leading.reshape(2 ** len(sites), -1), compute_uv=False) ** 2
        return -weights[weights > 0] @ np.log(weights[weights > 0])

    def transverse(self, vector, i, j):
        tensor = self.as_tensor(vector)
        return np.vdot(np.flip(tensor, i), np.flip(tensor, j)).real / 4

    def mutual_information(self, vector, i, j):
        alone = self.entropy_of_sites(vector, i) + self.entropy_of_sites(vector, j)
        return 0.0 if i == j else alone - self.entropy_of_sites(vector, i, j)

    def number_entropy(self, vector):
        chances = np.bincount((self.spins[:, : self.L // 2] > 0).sum(axis=1), abs(vector) ** 2)
        return -chances[chances > 0] @ np.log(chances[chances > 0])

    def product_state(self, spins):
        return (self.states == int(spins[::-1], 2)).astype(float)

    def evolved(self, initial, times):
        levels, vectors = np.linalg.eigh(self.matrix())
        return np.exp(-1j * np.outer(times, levels)) * (initial @ vectors.conj()) @ vectors.T

    def elements(self, terms, vectors):
        within = sum_of(self.L, terms)[self.states][:, self.states]
        return vectors.conj() @ within @ vectors.T

    def newer_extras(self, vectors):
        sites = range(self.L)
        by_pair = {
            "transverse_correlations": self.transverse,
            "mutual_information": self.mutual_information,
        }
        return {
            name: np.array([[[of(v, i, j) for j in sites] for i in sites] for v in vectors])
            for name, of in by_pair.items()
        } | {
            "sz_matrix_elements": np.einsum("ms,sj,ns->jmn", vectors.conj(), self.spins, vectors),
            "number_entropy": np.array(list(map(self.number_entropy, vectors))),
        }


@lru_cache(maxsize=4096)
def product_of(letters, sites, L):
    spin = {
        "x": (RAISE + RAISE.T) / 2,
        "y": (RAISE - RAISE.T) / 2j,
        "z": SZ,
        "+": RAISE,
        "-": RAISE.T,
    }
    if len(letters) == 1:
        pauli = {letter.upper(): 2 * spin[letter] for letter in "xyz"} | {"I": sparse.identity(2)}
        return at_site((spin | pauli)[letters], sites[0] + 1, L)
    factors = (product_of(letter, (site,), L) for letter, site in zip(letters, sites, strict=True))
    return reduce(sparse.csr_matrix.dot, factors, sparse.identity(2**L, format="csr"))


def sum_of(L, terms):
    parts = (value * product_of(letters, tuple(sites), L) for letters, sites, value in terms)
    return sum(parts, sparse.csr_matrix((2**L, 2**L)))


class TermsOracle(Oracle):
    """`sector` is an Sz, "even", "odd", a list of states, or None for all states."""

    def __init__(self, L, terms, sector=None):
        full = self.whole(L, terms)
        every = np.column_stack([product_of("z", (site,), L).diagonal() for site in range(L)])
        ups = (every > 0).sum(axis=1)
        kept = {None: ups >= 0, "even": ups % 2 == 0, "odd": ups % 2 == 1}
        if isinstance(sector, list):
            self.states = np.array(sector)
        else:
            self.states = np.flatnonzero(kept[sector] if sector in kept else ups == sector + L / 2)
        self.L, self.spins, rows = L, every[self.states], full[self.states]
        self.sparse = rows[:, self.states]
        assert abs(abs(rows).sum() - abs(self.sparse).sum()) < 1e-8, "it leaves the sector"

    @staticmethod
    def whole(L, terms):
        full = sum_of(L, terms)
        return full if abs(full.imag).max() > 1e-14 else full.real


class CircuitOracle(TermsOracle):
    """Its matrix is U, and its levels lie in (target − π, target + π]."""

    @staticmethod
    def whole(L, gates):
        total = np.eye(2**L, dtype=complex)
        for kind, sites, *angle in gates:
            own = [*dict.fromkeys(sites)]
            if angle:
                places = tuple(len(own) - 1 - own.index(site) for site in sites)
                operator = product_of(kind, places, len(own)).toarray()
                matrix = linalg.expm(-1j * angle[0] * operator)
            else:
                matrix = np.asarray(kind)[::-1, ::-1]  # the textbook has up first
            axes, leading = [L - 1 - site for site in own], range(len(own))
            moved = np.moveaxis(total.reshape([2] * L + [-1]), axes, leading)
            acted = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
            total = np.moveaxis(acted, leading, axes).reshape(2**L, -1)
        return sparse.csr_matrix(total)

    def levels(self, target=0.0):
        return self.nearest(len(self.states), target)[0]

    def nearest(self, nev, target=0.0):
        """U shares its vectors with a Hermitian matrix, which is far quicker to diagonalize."""
        turned = np.exp(1j * target) * self.matrix()
        _, vectors = np.linalg.eigh(np.exp(1.4j) * turned + np.exp(-1.4j) * turned.conj().T)
        offsets = -np.angle(np.einsum("ij,ij->j", vectors.conj(), turned @ vectors))
        chosen = np.argsort(np.abs(offsets))[:nev]
        chosen = chosen[np.argsort(offsets[chosen])]
        return target + offsets[chosen], vectors.T[chosen]

    def evolved(self, initial, times):
        return np.array([np.linalg.matrix_power(self.matrix(), int(t)) @ initial for t in times])


def assert_nearest_levels(energies, levels, target, nev, tol=1e-10):
    """`energies` are the `nev` of `levels` nearest the target, with the right multiplicities.

    Where levels tie for the last place, any choice among them is right.
    """
    assert len(energies) == min(nev, len(levels))
    expected = np.sort(np.abs(levels - target))[:nev]
    np.testing.assert_allclose(np.sort(np.abs(energies - target)), expected, rtol=0, atol=2 * tol)
    runs = np.lib.stride_tricks.sliding_window_view(levels, len(energies))
    assert np.abs(runs - energies).max(axis=1).min() <= tol


def assert_matches_oracle(sample, oracle, nev, epsilon=0.5):
    energies, vectors = oracle.nearest(nev, epsilon)
    np.testing.assert_allclose(sample.energies, energies, rtol=0, atol=1e-10)
    for name in ("entropy", "twist", "magnetization"):
        expected = [getattr(oracle, name)(vector) for vector in vectors]
        np.testing.assert_allclose(getattr(sample, name), expected, rtol=0, atol=1e-7)
    assert sample.residuals.max() <= 1e-9


def assert_quench_matches(quench, oracle, initial, tol=1e-9):
    initial = oracle.product_state(initial) if isinstance(initial, str) else initial
    states, L = oracle.evolved(initial, quench.times), oracle.L
    sizes = np.abs(states)
    expected = {
        "magnetization": oracle.magnetization(sizes),
        "imbalance": 4 / L * oracle.magnetization(sizes) @ oracle.magnetization(np.abs(initial)),
        "entropy": list(map(oracle.entropy, states)),
        "number_entropy": list(map(oracle.number_entropy, sizes)),
        "twist": oracle.twist(sizes),
        "survival": np.abs(states @ initial.conj()) ** 2,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(quench, name), values, 0, 20 * tol, err_msg=name)
    assert quench.errors.max() <= tol
    if quench.vectors is not None:
        assert quench.basis.tolist() == oracle.states.tolist()
        assert np.linalg.norm(quench.vectors - states, axis=1).max() <= tol
