"""References by quantum trajectories: `python benchmarks/trajectories.py [CASE ...]`.

It writes the references of the named cases, and resumes where it was stopped. Without a case, it
checks the solver against QuTiP on six spins.

The solver treats a uniform torus of up to 16 spins, with XYZ couplings and decay, from all spins up
or all down. Its jump operators are the Fourier components of σ⁻, which give the same master
equation as the σ⁻ of the sites. A trajectory then always has a definite momentum and parity, so 16
spins need about 2,000 amplitudes. The parity also makes ⟨X⟩ and ⟨Y⟩ vanish.
"""

import functools
import itertools
import json
import sys
import time
from typing import NamedTuple

import exact_large
import numpy as np
import qutip
from common import CASES, SPINS, remembered, system_of
from rival_solvers import Model, is_uniform
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import eigsh
from scipy.special import jv

import lightning_oqs as oqs
from lightning_oqs.results.exchange import operator_to_qobj

STEP = 0.2
# For `order4x4`: the number of blocks, and the trajectories in each.
BLOCKS, BLOCK = 22, 100
# For `steady_xyz4x4`: the number of trajectories, and the times over which each is averaged.
RUNS, SETTLED, END = 36, 10, 210


class Sector(NamedTuple):
    """The operators on the states of one momentum and parity."""

    doubled: sparse.csr_array  # Twice the effective Hamiltonian, scaled to a spectrum in [-1, 1].
    lowering: sparse.csr_array  # σ⁻ of one site, into all sectors.
    measured: sparse.csr_array  # The observables, above one another.


def bases(shape):
    """For each momentum and parity: one spin configuration of each basis state, and the basis."""
    size, states = np.prod(shape), np.arange(2 ** np.prod(shape))
    grid, shifts = np.arange(size).reshape(shape), np.array(list(np.ndindex(*shape)))
    bits = states[:, None] >> np.arange(size) & 1
    moved = np.array([bits @ 2 ** np.roll(grid, by, range(grid.ndim)).ravel() for by in shifts])
    for momentum, parity in itertools.product(shifts / shape, (0, 1)):
        first = states[(moved.min(0) == states) & (bits.sum(1) % 2 == parity)]
        phases = np.repeat(np.exp(2j * np.pi * shifts @ momentum), len(first))
        places = moved[:, first].ravel(), np.tile(np.arange(len(first)), size)
        basis = sparse.csc_array((phases, places), (len(states), len(first)))
        norms = sparse.linalg.norm(basis, axis=0)
        exists = norms > 0.5  # The phases cancel on a period that does not fit the momentum.
        yield first[exists], (basis[:, exists] / norms[exists]).tocsr()


class Torus:
    """Samples ⟨Z⟩ and the mean XX, YY and ZZ at each distance."""

    def __init__(self, system):
        model, size, shape = Model.of(system), system.size, system.lattice.shape
        coherent, decays = system.drives()
        assert is_uniform(model, shape)
        assert np.allclose([model.fields[:2], model.start[:2]], 0)
        assert np.allclose(np.abs(model.start[2]), 1)
        self.system, self.hops = system, system.lattice.hops().astype(int)

        def matrix(operator):
            return sparse.csr_array(operator_to_qobj(operator, system.space).to("csr").data_as())

        def mean(letter, supports):
            return matrix({tuple((k, letter) for k in s): 1 / len(supports) for s in supports})

        hamiltonian, jumps = matrix(coherent.hamiltonian), list(map(matrix, decays.jumps))
        low, high = (eigsh(hamiltonian.real, 1, which=end, tol=1e-4)[0][0] for end in ("SA", "LA"))
        self.radius, self.centre = 0.51 * (high - low), (high + low) / 2 - 0.25j * model.decay.sum()
        effective = hamiltonian - 0.5j * sum(jump.conj().T @ jump for jump in jumps)
        doubled = (effective - self.centre * sparse.eye_array(2**size)) * (2 / self.radius)
        pairs = [np.argwhere(np.triu(self.hops == d + 1)).tolist() for d in range(self.hops.max())]
        observables = [mean(3, [[k] for k in range(size)])]
        observables += [mean(letter, group) for letter in (1, 2, 3) for group in pairs]

        found = list(bases(shape))
        inverse = sparse.hstack([basis for _, basis in found]).conj().T.tocsr()
        self.edges = np.cumsum([0, *(len(first) for first, _ in found)])
        self.start = inverse[:, [0 if model.start[2, 0] > 0 else 2**size - 1]].toarray().ravel()
        self.sectors = []
        for first, basis in found:
            # An operator that keeps the sector is determined by its rows at one configuration each.
            scale = sparse.diags_array(1 / basis[first].diagonal())
            own, *measured = (scale @ op[first] @ basis for op in [doubled, *observables])
            parts = own, inverse @ (jumps[0] @ basis), sparse.vstack(measured)
            self.sectors.append(Sector(*(part.tocsr().astype("c8") for part in parts)))

    def collapse(self, amplitudes, random):
        """Draws a sector by its weight, and returns it with the normalised state in it."""
        weights = np.add.reduceat(np.abs(amplitudes).astype(float) ** 2, self.edges[:-1])
        k = random.choice(len(weights), p=weights / weights.sum())
        state = amplitudes[self.edges[k] : self.edges[k + 1]] / np.sqrt(weights[k])
        return self.sectors[k], state.astype("c8")

    def evolution(self, sector, state, longest):
        """The state without a jump as a function of the time, by a Chebyshev series."""
        orders = np.arange(int(2 * self.radius * longest) + 12)
        orders = orders[: np.flatnonzero(np.abs(jv(orders, self.radius * longest)) > 1e-6)[-1] + 2]
        terms = [state, sector.doubled @ state / 2]
        for _ in orders[2:]:
            terms.append(sector.doubled @ terms[-1] - terms[-2])
        terms, factors = np.array(terms), np.where(orders, 2, 1) * (-1j) ** orders

        def at(t):
            weights = np.exp(-1j * self.centre * t) * factors * jv(orders, self.radius * t)
            return weights.astype("c8") @ terms

        return at

    def trajectory(self, times, random):
        """The means `[time, observable]`, and at each time the jumps less their integrated rate.

        A jump occurs when the squared norm has fallen to a random number.
        """
        (sector, state), threshold = self.collapse(self.start, random), random.random()
        found, surpluses, surplus = [], [], 0.0

        def excess(t):
            return np.vdot(later := at(t), later).real - threshold

        for left in np.diff(times, prepend=0):
            while left > 0:
                at = self.evolution(sector, state, span := min(left, 1.01 * STEP))
                if excess(span) > 0:
                    state = at(span)
                else:
                    span = brentq(excess, 0, span, xtol=1e-5)
                    sector, state = self.collapse(sector.lowering @ at(span), random)
                    surplus += 1 + np.log(threshold)
                    threshold = random.uniform(0, 1 - 1e-5)
                left -= span
            means = (sector.measured @ state).reshape(-1, len(state)) @ state.conj()
            weight = np.vdot(state, state).real
            found.append(means.real / weight)
            surpluses.append(surplus + np.log(weight))
        return np.array(found, dtype=float), np.array(surpluses, dtype=float)

    def moments(self, means):
        """`one` and `two`, as the solvers of `exact_large` return them."""
        one = np.zeros((len(means), 3, self.system.size))
        one[:, 2] = means[:, :1]
        by_distance = np.insert(means[:, 1:].reshape(len(means), 3, -1), 0, 1, axis=2)
        return one, by_distance[..., self.hops]

    def estimate(self, blocks):
        """From `[block, time, observable]`: the columns, and their jackknife standard errors."""

        def columns(means):
            one, two = self.moments(means)
            found = exact_large.columns(self.system, one, two)
            kept = [name for name in found if name in SPINS or name[0] == name[1]]
            return {name: found[name] for name in kept} | {"s_0": two[:, 0].sum(2).mean(1)}

        count, values = len(blocks), columns(np.mean(blocks, 0))
        others = [columns(np.delete(blocks, k, 0).mean(0)) for k in range(count)]
        spread = {name: np.std([other[name] for other in others], 0) for name in values}
        return values, {name: spread[name] * np.sqrt(count - 1) for name in values}


def controlled(means, surpluses):
    """The means of the trajectories, less their regression on the earlier surpluses of jumps.

    A surplus has the expectation zero, so it serves as a control variate.
    """
    means = np.array(means)
    for t in range(means.shape[1]):
        controls = np.array(surpluses)[:, : t + 1]
        slopes = np.linalg.lstsq(controls - controls.mean(0), means[:, t], rcond=1e-5)[0]
        means[:, t] -= controls @ slopes
    return means


def stored(case, count, sample):
    """`count` blocks of `sample(random)`, each with a seed and a file of its own."""

    def block(number):
        random, began = np.random.default_rng([number, *case.encode()]), time.process_time()
        return sample(random) | {"seconds": time.process_time() - began}

    return [remembered(f"{case}-block{k}", functools.partial(block, k)) for k in range(count)]


def dynamics(case):
    torus, times = Torus(system_of(case)), STEP * np.arange(21)

    def sample(random):
        means, surpluses = zip(
            *(torus.trajectory(times, random) for _ in range(BLOCK)), strict=True
        )
        return {"means": np.array(means).tolist(), "surpluses": np.array(surpluses).tolist()}

    blocks = stored(case, BLOCKS, sample)
    means = controlled(
        *(np.concatenate([b[key] for b in blocks]) for key in ("means", "surpluses"))
    )
    values, errors = torus.estimate(means.reshape(-1, 10, *means.shape[1:]).mean(1))
    del values["s_0"], errors["s_0"]
    return {
        "method": f"{BLOCKS * BLOCK:,} quantum trajectories with control variates; the uncertainty"
        " is the largest standard error",
        "uncertainty": round(np.max(list(errors.values())), 4),
        "time": times.round(4).tolist(),
        **{name: (curve.round(4) + 0).tolist() for name, curve in values.items()},
    }


def steady(case):
    torus, times = Torus(system_of(case)), np.arange(SETTLED, END, 2 * STEP)
    runs = stored(case, RUNS, lambda random: {"means": torus.trajectory(times, random)[0].tolist()})
    values, errors = torus.estimate(np.mean([run["means"] for run in runs], 1, keepdims=True))
    return {
        "method": f"{RUNS} quantum trajectories, each averaged from t = {SETTLED} to {END}, with"
        f" the standard error of s_0; that of sz is {errors['sz'][0]:.4f}",
        "uncertainty": round(errors["s_0"][0], 4),
        **{name: round(values[name][0], 4) for name in (*SPINS, "s_0")},
    }


def check(shape=(2, 3), count=2000):
    """Prints the misses against QuTiP, for the dynamics and for the steady structure factor."""
    six = oqs.System(
        lattice={"shape": shape, "periodic": True},
        hamiltonian=[
            {"op": op, "strength": s} for op, s in {"XX": 0.9, "YY": 1.8, "ZZ": 1}.items()
        ],
        jumps=[{"op": "-", "rate": 0.6}],
        initial="-z",
    )
    torus, random = Torus(six), np.random.default_rng(0)

    def solver(_, times):
        runs = [torus.trajectory(times, random) for _ in range(count)]
        return torus.moments(controlled(*zip(*runs, strict=True)).mean(0))

    gap = exact_large.difference_from_qutip(solver, six)
    print(f"The mean of {count:,} trajectories differs from QuTiP by {gap:.1e}", flush=True)
    times = np.arange(SETTLED, END, 2 * STEP)
    blocks = [torus.trajectory(times, random)[0].mean(0, keepdims=True) for _ in range(20)]
    (value,), (error,) = (found["s_0"] for found in torus.estimate(blocks))
    model, total = oqs.to_qutip(six), operator_to_qobj({((k, 1),): 1 for k in range(6)}, six.space)
    solved = qutip.mesolve(model.H, model.rho0, range(31), model.c_ops, e_ops=total @ total / 6)
    exact = solved.expect[0][-1].real
    print(f"The steady Sxx(0) is {value:.3f} ± {error:.3f}, and {exact:.3f} in QuTiP")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        reference = {"order4x4": dynamics, "steady_xyz4x4": steady}[name](name)
        (CASES / f"{name}.json").write_text(json.dumps(reference) + "\n")
    if not sys.argv[1:]:
        check()
