"""A rival in two dimensions: a projected entangled-pair operator (PEPO), by the library quimb.

Run this file to check it against QuTiP, in limits in which the truncation discards nothing.
"""

import exact_large
import numpy as np
import quimb.tensor as qtn
import torch
from rival_solvers import Model, is_uniform

import lightning_oqs as oqs


def pepo(system, times, bond, pairs=True, step=0.05):
    """The Pauli coefficients of ρ as a PEPS, evolved by simple update and contracted exactly.

    Without `pairs`, only the single spins are measured, and the pairs count as uncorrelated.
    """
    state = qtn.TN_from_sites_product_state(dict(enumerate(exact_large.bloch_vectors(system))))
    for i, j in system.lattice.pairs():
        state[i].new_bond(state[j])
    gauges, meter, found = {}, Meter(system, state, bond, pairs), []
    for gates in exact_large.sweeps(system, times, step):
        for pair, gate, _ in gates:
            state.gate_simple_(gate, pair, gauges, max_bond=bond, cutoff=1e-12)
        state.gauge_all_simple_(gauges=gauges, equalize_norms=True)
        whole = state.copy()
        whole.gauge_simple_insert(gauges)
        found.append(meter.moments(whole))
    return [np.array(part) for part in zip(*found, strict=True)]


class Meter:
    """Closes each site with a vector of Pauli coefficients, and contracts the network.

    The gradient with respect to those vectors holds the mean of each letter on every site. With a
    letter fixed on one site, it holds all pairs of that site. On a uniform torus, the pairs of one
    site serve for every site.
    """

    def __init__(self, system, state, bond, pairs):
        self.hops, self.pairs = system.lattice.hops(), pairs
        self.uniform = is_uniform(Model.of(system), system.lattice.shape)
        self.identity = np.tile(np.eye(4)[0], (system.size, 1))
        widest = self._closed(state.expand_bond_dimension(bond, inplace=False), self.identity)
        self.path = widest.contraction_path("random-greedy-128")

    def moments(self, state):
        state.apply_to_arrays(torch.tensor)
        means = self._gradient(state, self.identity)
        trace, size = means[0, 0], len(means)
        one = means[:, 1:].T / trace
        two = one[..., None] * one[:, None]
        for w in range(3 if self.pairs else 0):
            for site in [0] if self.uniform else range(size - 1):
                vectors = self.identity.copy()
                vectors[site] = np.eye(4)[w + 1]
                row = self._gradient(state, vectors)[:, w + 1] / trace
                two[w, site] = two[w, :, site] = row
            if self.uniform:
                connected = two[w, 0] - one[w, 0] * one[w]
                means = np.bincount(hops := self.hops[0].astype(int), connected) / np.bincount(hops)
                two[w] = np.outer(one[w], one[w]) + means[self.hops.astype(int)]
        return one, two

    def _gradient(self, state, vectors):
        vectors = torch.tensor(vectors, requires_grad=True)
        self._closed(state, vectors).contract(all, optimize=self.path).backward()
        return vectors.grad.numpy()

    @staticmethod
    def _closed(state, vectors):
        ends = [qtn.Tensor(vector, [state.site_ind(k)]) for k, vector in enumerate(vectors)]
        return qtn.TensorNetwork([*map(state.__getitem__, state.sites), *ends])


if __name__ == "__main__":
    CHECKS = {
        "an open chain": ([6], False, 64, {"XX": 0.9, "YY": 1.8, "ZZ": 1.0, "X": 0.4}),
        "an Ising torus": ([2, 3], True, 12, {"ZZ": 1.0, "Z": 0.4}),
    }
    for limit, (shape, periodic, bond, terms) in CHECKS.items():
        six = oqs.System(
            lattice={"shape": shape, "periodic": periodic},
            hamiltonian=[{"op": op, "strength": s} for op, s in terms.items()],
            jumps=[{"op": "-", "rate": 0.6}],
            initial="+y",
        )
        gap = exact_large.difference_from_qutip(pepo, six, bond, step=0.02)
        print(f"pepo on {limit} differs from QuTiP by {gap:.1e}", flush=True)
