"""Exact answers beyond QuTiP's sizes, from a product state.

Each solver returns `one[time, letter, i]` = ⟨σ_i⟩ and `two[time, letter, i, j]` = ⟨σ_i σ_j⟩, for
the letters X, Y and Z. `python benchmarks/exact_large.py` checks them against QuTiP on six spins.
"""

import itertools
from collections import defaultdict

import numpy as np
import qutip
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import lightning_oqs as oqs
from lightning_oqs.physics.generator.blocks import superoperator
from lightning_oqs.physics.model.drives import Weights
from lightning_oqs.physics.sites.basis import letters
from lightning_oqs.physics.sites.strings import support_of
from lightning_oqs.results.exchange import operator_to_qobj

PAULI = letters(2)
WORDS = np.array([np.kron(a, b).ravel() for a in PAULI for b in PAULI]) / 2


def bloch_vectors(system):
    """`[n, 4]`: 1, ⟨X⟩, ⟨Y⟩ and ⟨Z⟩ at the start."""
    return np.array([np.einsum("ij,wji->w", f.rho, PAULI).real for f in system.factors()])


def ising(system, times):
    """ZZ and Z terms with one-site decay, pumping and dephasing, on any graph.

    After Foss-Feig et al., Phys. Rev. A 87, 042101: ⟨σ+_i⟩ and ⟨σ+_i σ±_j⟩ are their free values
    times one factor for each other spin, which obeys a closed equation of two numbers.
    """
    size, drives, start = system.size, system.drives(), bloch_vectors(system)
    couplings, (down, up, dephasing) = np.zeros((size, size, len(drives))), np.zeros((3, size))
    for d, drive in enumerate(drives):
        for string, c in drive.hamiltonian.items():
            couplings[string[0][0], string[-1][0], d] = couplings[
                string[-1][0], string[0][0], d
            ] = c
        for jump in drive.jumps:
            matrix = np.abs(system.space.matrix_of(jump, k := list(support_of(jump)))) ** 2
            down[k], up[k], dephasing[k] = np.add(
                [down[k], up[k], dephasing[k]], matrix[[1, 0, 0], [0, 1, 0], None]
            )
    fields = couplings[range(size), range(size)].copy()
    # Row `size` is a spin coupled to nothing, so that single spins are pairs too.
    rows = np.r_[couplings, np.zeros((1, size, len(drives)))]
    sums = np.stack([rows[:-1, None] + sign * rows for sign in (1, -1)])
    spin = np.broadcast_to(np.arange(size)[:, None], (*sums.shape[:-1], 1))
    kinds, which = np.unique(
        np.concatenate([spin, sums], -1).reshape(-1, len(drives) + 1), axis=0, return_inverse=True
    )
    k, weights = kinds[:, 0].astype(int), Weights(drives)

    def change(time, state):
        (first, second), turn = state[size:].reshape(2, -1), 2j * kinds[:, 1:] @ weights(time)
        pumped = (up - down)[k] * first - (up + down)[k] * second
        free = (2j * fields @ weights(time) - (up + down) / 2 - 2 * dephasing) * state[:size]
        return np.r_[free, turn * second, turn * first + pumped]

    initial = np.r_[(start[:, 1] + 1j * start[:, 2]) / 2, np.ones(len(k)), start[k, 3]]
    options = {"rtol": 1e-8, "atol": 1e-10, "max_step": times[-1] / 100}
    solved = solve_ivp(change, (0, times[-1]), initial, t_eval=times, **options)
    i, j, other = np.ogrid[:size, : size + 1, :size]
    found = []
    for time, state in zip(times, solved.y.T, strict=True):
        free, factors = state[:size], state[size:][which].reshape(sums.shape[:-1])
        products = np.where((other == i) | (other == j), 1, factors).prod(-1)
        plus = 2 * free * products[0, :, -1]
        same, opposite = free[:, None] * np.array([[free], [free.conj()]]) * products[..., :-1]
        final = (up - down) / (up + down + 1e-300)
        z = final + (start[:, 3] - final) * np.exp(-(up + down) * time)
        two = [2 * (opposite + same).real, 2 * (opposite - same).real, np.outer(z, z)]
        found.append(([plus.real, plus.imag, z], two))
    return [np.array(part) for part in zip(*found, strict=True)]


def random_bonds(lattice, ends, rate, times):
    """`ising` from +x with decay at `rate`, averaged over ZZ couplings uniform between two `ends`.

    The factors of different spins have different bonds, so each is averaged on its own, by Gauss's
    quadrature.
    """
    nodes, weights = np.polynomial.legendre.leggauss(24)
    couplings, weights = np.mean(ends) + np.ptp(ends) / 2 * nodes, weights / 2
    bonded, found = (lattice.hops() == 1).astype(int), []
    shared, apart = bonded @ bonded, bonded.sum(1) + bonded.sum(1)[:, None] - 2 * bonded
    for time in times:

        def factor(total, time=time):
            matrices = [[[0, 2j * x], [2j * x - rate, -rate]] for x in total.ravel()]
            return expm(time * np.array(matrices))[:, 0, 0].reshape(total.shape)

        alone, free = weights @ factor(couplings), np.exp(-rate * time / 2) / 2
        both = [weights @ factor(couplings[:, None] + s * couplings) @ weights for s in (1, -1)]
        same = free**2 * both[0] ** shared * alone ** (apart - 2 * shared)
        own = (bonded.sum(1) - bonded - shared).T
        opposite = free**2 * both[1] ** shared * alone**own * alone.conj() ** own.T
        plus, z = 2 * free * alone ** bonded.sum(1), np.full(lattice.size, np.expm1(-rate * time))
        two = [2 * (opposite + same).real, 2 * (opposite - same).real, np.outer(z, z)]
        found.append(([plus.real, plus.imag, z], two))
    return [np.array(part) for part in zip(*found, strict=True)]


def sweeps(system, times, step):
    """For each time, the two-site gates that lead to it: sweeps forwards and back, in turn."""
    drives, pairs = system.drives(), [tuple(sorted(pair)) for pair in system.lattice.pairs()]
    generators = defaultdict(lambda: np.zeros((len(drives), 16, 16)))
    for d, drive in enumerate(drives):
        for term in drive.jumps or [{s: c} for s, c in drive.hamiltonian.items() if s]:
            hosts = [pair for pair in pairs if set(support_of(term)) <= set(pair)]
            for pair in hosts:
                matrix = superoperator(system.space.matrix_of(term, pair), bool(drive.jumps))
                generators[pair][d] += (WORDS.conj() @ matrix @ WORDS.T).real / len(hosts)
    weights = Weights(drives)

    def gates(early, late):
        edges = np.linspace(early, late, int(np.ceil((late - early) / step - 1e-9)) + 1)
        for start, end in itertools.pairwise(edges):
            scaled = weights((start + end) / 2) * (end - start) / 2
            half = [(pair, expm(np.tensordot(scaled, generators[pair], 1))) for pair in pairs]
            yield from ((*gate, True) for gate in half)
            yield from ((*gate, False) for gate in reversed(half))

    return itertools.starmap(gates, itertools.pairwise([0, *times]))


def dense(system, times, step=0.04):
    """All 4ⁿ Pauli coefficients, for up to 12 spins with terms on bonds."""
    size, state, found = system.size, torch.ones(1), []
    for vector in bloch_vectors(system):
        state = torch.kron(state, torch.tensor(vector, dtype=torch.float32))
    place = np.outer([1, 2, 3], 4 ** np.arange(size)[::-1])
    for gates in sweeps(system, times, step):
        for (i, j), gate, _ in gates:
            parts = state.view(4**i, 4, 4 ** (j - i - 1), 4, -1)
            gate = torch.tensor(gate, dtype=torch.float32).view(4, 4, 4, 4)
            state = torch.einsum("abcd,xcydz->xaybz", gate, parts).flatten()
        both = (place[:, :, None] + place[:, None]) * (1 - np.eye(size, dtype=int))
        found.append((state.numpy()[place], state.numpy()[both]))
    return [np.array(part, dtype=float) for part in zip(*found, strict=True)]


def chain(system, times, step=0.025, bond=40):
    """A matrix-product density operator in the Pauli basis, for an open chain."""
    tensors, found = [vector.reshape(1, 4, 1) for vector in bloch_vectors(system)], []
    for gates in sweeps(system, times, step):
        for (i, j), gate, forwards in gates:
            joined = np.tensordot(tensors[i], tensors[j], 1)
            joined = gate @ joined.reshape(len(joined), 16, -1)
            left, values, right = np.linalg.svd(joined.reshape(4 * len(joined), -1), False)
            kept = min(bond, int((values > 1e-7 * values[0]).sum()))
            left, values, right = left[:, :kept], values[:kept] / values[0], right[:kept]
            left, right = (left, values[:, None] * right) if forwards else (left * values, right)
            tensors[i], tensors[j] = left.reshape(-1, 4, kept), right.reshape(kept, 4, -1)
        found.append(_measure_chain(tensors))
    return [np.array(part) for part in zip(*found, strict=True)]


def _measure_chain(tensors):
    size, ends = len(tensors), [np.ones(1)]
    for tensor in reversed(tensors):
        ends.insert(0, tensor[:, 0] @ ends[0])
    one, two, trace = np.zeros((3, size)), np.zeros((3, size, size)), ends[0][0]
    left, begun = np.ones(1), np.zeros((3, 0, 1))
    for j, tensor in enumerate(tensors):
        closing = (tensor[:, 1:] @ ends[j + 1]).T / trace
        one[:, j] = closing @ left
        two[:, :j, j] = two[:, j, :j] = np.einsum("wia,wa->wi", begun, closing)
        opening = np.tensordot(left, tensor[:, 1:], 1)[:, None]
        left, begun = left @ tensor[:, 0], np.concatenate([begun @ tensor[:, 0], opening], 1)
    return one, two


def closed(system, times):
    """The state vector of up to about 16 spins without jumps."""
    size, drives = system.size, system.drives()
    weights, kets = Weights(drives), [np.linalg.eigh(f.rho)[1][:, -1] for f in system.factors()]
    terms = [
        [operator_to_qobj(drive.hamiltonian, system.space), lambda t, *, d=d: weights(t)[d]]
        for d, drive in enumerate(drives)
    ]
    start = qutip.tensor([qutip.Qobj(ket) for ket in kets])
    states = qutip.sesolve(terms, start, times, options={"max_step": times[-1] / 100}).states
    spins = [
        [operator_to_qobj({((k, w),): 1}, system.space) for k in range(size)] for w in (1, 2, 3)
    ]
    one, two = [], []
    for state in states:
        turned = np.array([[(spin @ state).full().ravel() for spin in row] for row in spins])
        one.append((turned @ state.full().ravel().conj()).real)
        two.append((turned.conj() @ turned.mT).real)
    return np.array(one), np.array(two)


def columns(system, one, two):
    """The columns of sx, sy, sz, of x, y and z on each site, and of the correlations."""
    hops, found = system.lattice.hops(), {}
    connected = two - one[..., None] * one[..., None, :]
    for w, letter in enumerate("xyz"):
        found[f"s{letter}"] = one[:, w].mean(1)
        found |= {f"{letter}_{k}": one[:, w, k] for k in range(system.size)}
        for distance in range(1, int(hops.max()) + 1):
            found[f"{letter}{letter}_{distance}"] = connected[:, w, hops == distance].mean(1)
    return found


def difference_from_qutip(solver, system, *settings, **options):
    times, model = np.linspace(0, 1, 4), oqs.to_qutip(system)
    states = qutip.mesolve(model.H, model.rho0, times, model.c_ops).states
    spins = [[operator_to_qobj({((k, w),): 1}, system.space) for k in range(6)] for w in (1, 2, 3)]
    one = np.array([[qutip.expect(row, rho) for row in spins] for rho in states])
    pairs = [[[a @ b for a in row] for b in row] for row in spins]
    two = np.array([[[qutip.expect(p, rho) for p in row] for row in pairs] for rho in states])
    ours = columns(system, *solver(system, times, *settings, **options))
    theirs = columns(system, one, two.real)
    return max(np.abs(ours[name] - theirs[name]).max() for name in ours)


if __name__ == "__main__":
    from calibration_systems import CLOSED_FAMILIES, FAMILIES

    for name, family in (FAMILIES | CLOSED_FAMILIES).items():
        config, solver = family(np.random.default_rng(0), small=True)
        difference = difference_from_qutip(solver, oqs.System(**config["system"]))
        print(f"{name}: {solver.__name__} differs from QuTiP by {difference:.1e}")
