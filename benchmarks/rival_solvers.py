"""The solvers that a physicist would try instead, for fields, XYZ couplings and decay.

Each returns `one` and `two` as the solvers of `exact_large` do, from a product state. Run this file
to check each against QuTiP, in a limit in which it is exact.
"""

import itertools
from typing import NamedTuple

import exact_large
import numpy as np
import qutip
from scipy import sparse
from scipy.integrate import solve_ivp

import lightning_oqs as oqs
from lightning_oqs.physics.sites.strings import support_of
from lightning_oqs.results.exchange import operator_to_qobj

EPSILON = np.cross(np.eye(3)[:, None], np.eye(3))
PPVM_CODES = (1, 3, 2)  # of X, Y and Z


class Model(NamedTuple):
    """`fields[letter, i]`, symmetric `couplings[letter, i, j]`, `decay[i]`, `start[letter, i]`."""

    fields: np.ndarray
    couplings: np.ndarray
    decay: np.ndarray
    start: np.ndarray

    @classmethod
    def of(cls, system):
        size, (coherent, jumps) = system.size, system.drives()
        fields, couplings, decay = np.zeros((3, size)), np.zeros((3, size, size)), np.zeros(size)
        for string, c in coherent.hamiltonian.items():
            sites, letters = zip(*string, strict=True)
            assert letters in {letters[:1], 2 * letters[:1]}, string
            if len(sites) == 1:
                fields[letters[0] - 1, sites[0]] = np.real(c)
            else:
                couplings[letters[0] - 1, sites, sites[::-1]] = np.real(c)
        for jump in jumps.jumps:
            rates = np.abs(system.space.matrix_of(jump, site := list(support_of(jump)))) ** 2
            assert np.isclose(rates.sum(), rates[1, 0]), jump
            decay[site] += rates[1, 0]
        return cls(fields, couplings, decay, exact_large.bloch_vectors(system)[:, 1:].T)


def wigner(system, times, trajectories, step=0.025):
    """Discrete truncated Wigner, with the noise of Huber, Rey and Rabl, PRA 105, 013716.

    Each step turns the spins by the Runge-Kutta rule, between two exact half steps of the noise.
    """
    model, random = Model.of(system), np.random.default_rng(0)
    fields, decay = (x.astype("f4")[..., None] for x in (model.fields, model.decay))
    couplings = sparse.block_diag([sparse.csr_array(c) for c in model.couplings], "csr", "f4")
    across = np.linalg.svd(model.start.T[:, None])[2][:, 1:]
    signs = random.choice([-1, 1], (system.size, 2, trajectories))
    spins = (model.start[..., None] + np.einsum("ikw,ikt->wit", across, signs)).astype("f4")

    def torque(s):
        b = 2 * (fields + (couplings @ s.reshape(-1, trajectories)).reshape(s.shape))
        return np.stack([b[w - 2] * s[w - 1] - b[w - 1] * s[w - 2] for w in range(3)])

    def noise(s, h):
        kick = np.sqrt(decay * h) * random.standard_normal(s.shape[1:], "f4")
        cos, sin, z = np.cos(kick), np.sin(kick), (s[2] + 1) * np.exp(kick - 1.5 * decay * h) - 1
        return np.stack([cos * s[0] - sin * s[1], sin * s[0] + cos * s[1], z])

    found = []
    for lengths in _steps(times, step):
        for h in lengths:
            slopes = [torque(spins := noise(spins, h / 2))]
            for part in (0.5, 0.5, 1):
                slopes.append(torque(spins + part * h * slopes[-1]))
            mean = (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]) / 6
            # A turn keeps the length. Without this, the rare long spin of a large run overflows.
            turned = spins + h * mean
            turned *= np.linalg.norm(spins, axis=0) / np.linalg.norm(turned, axis=0)
            spins = noise(turned, h / 2)
        found.append((spins.mean(2), spins @ spins.mT / trajectories))
    return [np.array(part, dtype=float) for part in zip(*found, strict=True)]


def cumulants(system, times, order=2):
    """All means and pairs, without the connected parts of three spins. Order 1 is mean field."""
    (fields, couplings, decay, start), size = Model.of(system), system.size
    apart, damping = (1 - np.eye(size))[:, None], np.outer([0.5, 0.5, 1], decay)

    def change(_, state):
        m, pairs = state[: 3 * size].reshape(3, size), state[3 * size :].reshape(3, size, 3, size)
        c = (order - 1) * apart * (pairs - np.multiply.outer(m, m))
        full = c + np.multiply.outer(m, m)
        # pull[c, d, i] is the mean of the field's component c at spin i, times that spin's d.
        pull = fields[:, None] * m + np.einsum("cik,ckdi->cdi", couplings, full)
        field = fields + np.einsum("cik,ck->ci", couplings, m)
        # The same times letter b of spin j, whose own bond is then put right.
        joint = (
            pull[..., None, None] * m
            + field[:, None, :, None, None] * c
            + m[:, :, None, None] * np.einsum("cik,ckbj->cibj", couplings, c)[:, None]
        )
        own = np.einsum("cjdi,bj->cdibj", full, m) + np.einsum("cj,dibj->cdibj", m, c)
        own -= np.einsum("cb,di->cdib", np.eye(3), m)[..., None]
        joint -= couplings[:, None, :, None] * own
        single = 2 * np.einsum("acd,cdi->ai", EPSILON, pull) - damping * m
        half = 2 * np.tensordot(EPSILON, joint, 2) - damping[..., None, None] * full
        single[2] -= decay
        half[2] -= np.multiply.outer(decay, m)
        return np.r_[single.ravel(), (apart * (half + half.transpose(2, 3, 0, 1))).ravel()]

    initial = np.r_[start.ravel(), np.multiply.outer(start, start).ravel()]
    states = solve_ivp(change, (0, times[-1]), initial, t_eval=times, rtol=1e-4).y.T
    one = states[:, : 3 * size].reshape(-1, 3, size)
    two = np.einsum("twiwj->twij", states[:, 3 * size :].reshape(-1, 3, size, 3, size))
    return one, two if order == 2 else one[..., None] * one[:, :, None]


def pauli(system, times, strings, letters=range(3), reach=4, step=0.05):
    """Pauli propagation by ppvm: one run for each site, and one for each distance up to `reach`.

    A run keeps `strings` strings for each term of its observable. On a uniform torus it keeps that
    many orbits under translations in all, and one site serves for every site.
    """
    model, size, hops = Model.of(system), system.size, system.lattice.hops()
    propagator = Propagator(model, system.lattice, strings, list(_steps(times, step)))
    one, two = np.zeros((len(times), 3, size)), np.zeros((len(times), 3, size, size))
    uniform = propagator.group is not None
    for w in letters:
        for site in [0] if uniform else range(size):
            one[:, w, slice(None) if uniform else [site]] = propagator.mean(w, [[site]])[:, None]
        two[:, w] = one[:, w, :, None] * one[:, w, None]
        for distance in range(1, min(reach, int(hops.max())) + 1):
            pairs = np.argwhere(np.triu(hops == distance))
            two[:, w, hops == distance] = propagator.mean(w, pairs)[:, None]
    return one, two


class Propagator:
    """Evolves an observable, and keeps its largest Pauli strings."""

    def __init__(self, model, lattice, strings, steps):
        import ppvm  # An extra, which the other solvers do without.

        self.model, self.strings, self.steps, size = model, strings, steps, lattice.size

        def word(w, *sites):
            return "".join("XYZ"[w] if k in sites else "I" for k in range(size))

        terms = [
            (word(*index), array[tuple(index)])
            for array in (model.fields, np.triu(model.couplings))
            for index in np.argwhere(array)
        ]
        jumps = [(ppvm.sigma_minus(k, size), rate) for k, rate in enumerate(model.decay)]
        self.lindbladian = ppvm.Lindbladian(size, terms, jumps)
        grid = np.arange(size).reshape(lattice.shape)
        axes, self.group, self.shifts = tuple(range(grid.ndim)), None, None
        if is_uniform(model, grid.shape):
            moves = [np.roll(grid, 1, axis).ravel().tolist() for axis in axes]
            self.group = ppvm.TranslationGroup.from_generators(size, moves, list(grid.shape))
            self.shifts = [np.roll(grid, by, axes).ravel() for by in np.ndindex(grid.shape)]

    def mean(self, letter, supports):
        """At each time, the mean over `supports` of the letter on all sites of one."""
        words = np.zeros((len(supports), len(self.model.decay)), np.uint8)
        np.put_along_axis(words, np.array(supports), PPVM_CODES[letter], 1)
        most = self.strings * len(words)
        if self.group is not None:
            words, most = (
                np.unique([self.group.canonicalize(w) for w in words], axis=0),
                self.strings,
            )
        weights, found = np.full(len(words), 1 / self._orbits(words).sum()), []
        options = {"admit_basis": 2 * most}
        for lengths in self.steps:
            for h in lengths:
                if self.group is None:
                    words, weights = self.lindbladian.pc_step_arr(
                        words, weights, h, most, **options
                    )
                else:
                    still = [0] * self.group.n_generators
                    words, weights = self.lindbladian.pc_step_orbit_rep(
                        words, weights, h, most, self.group, still, **options
                    )
            found.append(self._expectation(words, np.real(weights)))
        return np.array(found)

    def _expectation(self, words, weights):
        means = np.ones((4, words.shape[1]))
        means[list(PPVM_CODES)] = self.model.start
        values = weights * np.take_along_axis(means, words.astype(int), 0).prod(1)
        return values[values != 0] @ self._orbits(words[values != 0])

    def _orbits(self, words):
        if self.group is None:
            return np.ones(len(words))
        return len(self.shifts) / sum((words[:, shift] == words).all(1) for shift in self.shifts)


def is_uniform(model, shape):
    """Whether every translation leaves the model and its start unchanged."""
    grid = np.arange(len(model.decay)).reshape(shape)
    return all(_is_unchanged(model, np.roll(grid, 1, axis).ravel()) for axis in range(grid.ndim))


def _is_unchanged(model, move):
    moved = model.fields[:, move], model.couplings[:, move][:, :, move], model.decay[move]
    return all(map(np.allclose, model, (*moved, model.start[:, move])))


def tensor_network(system, times, bond):
    """A matrix-product density operator."""
    return exact_large.chain(system, times, step=0.05, bond=bond)


def trajectories(system, times, count):
    """QuTiP's `mcsolve`, which measures every site and the mean pair at each distance."""
    size, hops, (coherent, decays) = system.size, system.lattice.hops(), system.drives()
    distances = range(1, int(hops.max()) + 1)
    groups = [[[k]] for k in range(size)]
    groups += [np.argwhere(np.triu(hops == distance)).tolist() for distance in distances]
    means = [
        operator_to_qobj(
            {tuple((k, w) for k in sites): 1 / len(group) for sites in group}, system.space
        )
        for w in (1, 2, 3)
        for group in groups
    ]
    hamiltonian, *jumps = (
        operator_to_qobj(op, system.space) for op in [coherent.hamiltonian, *decays.jumps]
    )
    ket = qutip.tensor([qutip.Qobj(np.linalg.eigh(f.rho)[1][:, -1]) for f in system.factors()])
    options = {"progress_bar": False, "method": "vern7", "rtol": 1e-4, "atol": 1e-6}
    solved = qutip.mcsolve(
        hamiltonian, ket, times, jumps, e_ops=means, ntraj=count, options=options, seeds=0
    )
    values = np.real(solved.expect).T.reshape(len(times), 3, -1)
    return values[..., :size], values[..., size - 1 + hops.astype(int)]


def _steps(times, longest):
    """For each time, the lengths of the even steps that lead to it."""
    for early, late in itertools.pairwise([0, *times]):
        count = int(np.ceil((late - early) / longest - 1e-9))
        yield [float(late - early) / max(count, 1)] * count


if __name__ == "__main__":
    XYZ = {"XX": 0.9, "YY": 1.8, "ZZ": 1.0, "X": 0.4}
    CHECKS = {
        "uncoupled spins": (wigner, 100_000, [6], False, {"X": 0.7, "Z": 0.3}),
        "three pairs": (cumulants, 2, [6], False, XYZ),
        "all strings": (pauli, 4**6, [6], False, XYZ),
        "all orbits": (pauli, 4**6, [2, 3], True, XYZ),
        "2,000 trajectories": (trajectories, 2000, [2, 3], True, XYZ),
    }
    for limit, (solver, setting, shape, periodic, terms) in CHECKS.items():
        only = {"sites": [[0, 1], [2, 3], [4, 5]]} if solver is cumulants else {}
        six = oqs.System(
            lattice={"shape": shape, "periodic": periodic},
            hamiltonian=[
                {"op": op, "strength": s, **(only if len(op) == 2 else {})}
                for op, s in terms.items()
            ],
            jumps=[{"op": "-", "rate": 0.6}],
            initial="+y",
        )
        more = {"reach": 5} if solver is pauli else {}
        gap = exact_large.difference_from_qutip(solver, six, setting, **more)
        print(f"{solver.__name__} with {limit} differs from QuTiP by {gap:.1e}", flush=True)
