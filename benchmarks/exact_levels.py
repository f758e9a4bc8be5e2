"""Exact answers for the cases in configs/levels: `python benchmarks/exact_levels.py`.

Each is built with QuTiP from the numbers in its config, and written to benchmarks/cases.
"""

import itertools
import json

import numpy as np
import qutip
from common import CASES, case_file, system_of
from qutip import piqs
from scipy.linalg import expm

from lightning_oqs.config.reader import read_file

OPTIONS = {"rtol": 1e-8, "atol": 1e-10}


class Commuting:
    """H = Σ J_ij O_i O_j + Σ h_i for diagonal O and h, with jumps that shift all levels alike.

    The coherence |a⟩⟨b| of a site then keeps its Δ = O_a - O_b, and populations evolve on their
    own. So each coherence of a pair is that of the pair alone, times one factor for each other site
    (after Foss-Feig et al., Phys. Rev. A 87, 042101).
    """

    def __init__(self, couplings, diagonal, field, jumps, ket):
        self.couplings, self.diagonal, self.field, self.jumps = couplings, diagonal, field, jumps
        self.start, d = qutip.Qobj(np.array(ket)).unit().proj(), len(ket)
        self.rates = qutip.liouvillian(field, jumps).full()[:: d + 1, :: d + 1]

    def pair(self, i, j, time):
        one, o = qutip.qeye(self.start.shape[0]), self.diagonal
        hamiltonian = self.couplings[i, j] * (o & o) + (self.field & one) + (one & self.field)
        jumps = [both for jump in self.jumps for both in (jump & one, one & jump)]
        alone = qutip.mesolve(
            hamiltonian, self.start & self.start, [0, time], jumps, options=OPTIONS
        )
        rho = alone.final_state.full()
        first, second = (np.subtract.outer(x.diag(), x.diag()) for x in (o & one, one & o))
        for k in set(range(len(self.couplings))) - {i, j}:
            shifts = self.couplings[i, k] * first + self.couplings[j, k] * second
            generators = self.rates - 1j * np.multiply.outer(shifts, o.full())
            rho *= (expm(time * generators) @ self.start.diag()).sum(-1)
        return qutip.Qobj(rho, dims=hamiltonian.dims)

    def correlations(self, name, pairs_by_distance, a, b, time):
        def connected(rho):
            means = qutip.expect(a, rho.ptrace(0)) * qutip.expect(b, rho.ptrace(1))
            return np.real(qutip.expect(a & b, rho) - means)

        return {
            f"{name}_{distance}": np.mean([connected(self.pair(i, j, time)) for i, j in pairs])
            for distance, pairs in pairs_by_distance.items()
        }


def pairs_by_distance(system):
    hops = system.lattice.hops()
    return {k: np.argwhere(hops == k).tolist() for k in range(1, int(hops.max()) + 1)}


def amounts(system):
    return [np.real(entry.amount) for entry in (*system.hamiltonian, *system.jumps)]


def populations(rho, names):
    return {f"level_{name}": x for name, x in zip(names, rho.diag().real, strict=True)}


def spin32_ring12(system, times):
    (coupling, twist, decay, dephasing), spin = amounts(system), qutip.jmat(1.5)
    jumps = [decay**0.5 * qutip.jmat(1.5, "-"), dephasing**0.5 * spin[2]]
    couplings, ket = coupling * (system.lattice.hops() == 1), np.sqrt([1, 3, 3, 1])
    model = Commuting(couplings, spin[2], twist * spin[2] ** 2, jumps, ket)
    for time in times:
        rho, pairs = model.pair(0, 1, time).ptrace(0), {k: [(0, k)] for k in range(1, 7)}
        row = dict(zip("xyz", qutip.expect(list(spin), rho), strict=True)) | populations(
            rho, range(4)
        )
        yield row | model.correlations("yy", pairs, spin[1], spin[1], time)


def loss3x4(system, times):
    c6, detuning, decay, loss = amounts(system)
    excited, raising = qutip.projection(3, 0, 0), qutip.projection(3, 0, 1)
    jumps = [decay**0.5 * raising.dag(), loss**0.5 * qutip.projection(3, 2, 0)]
    couplings = c6 / (system.lattice.distances() + np.diag([np.inf] * 12)) ** 6
    model = Commuting(couplings, excited, detuning * excited, jumps, [1, 1, 0])
    for time in times:
        each = [model.pair(k, (k + 1) % 12, time).ptrace(0) for k in range(12)]
        row = {f"coherence_{k}": 2 * rho[0, 1].real for k, rho in enumerate(each)}
        row |= model.correlations("pairs", pairs_by_distance(system), raising, raising.dag(), time)
        yield row | populations(each[0], "rgx")


def cavity12(system, times):
    """The atoms are all alike, so the Dicke basis holds them."""
    (g, drive, kappa, gamma), count = amounts(system), system.size - 1
    spin, a = piqs.jspin(count), qutip.destroy(system.site[0].boson)
    mode, atoms = qutip.qeye_like(a), qutip.qeye_like(spin[0])
    exchange = a.dag() & piqs.jspin(count, "-")
    generator = qutip.liouvillian(
        g * (exchange + exchange.dag()) + 2 * drive * (mode & spin[0]), [kappa**0.5 * a & atoms]
    ) + qutip.super_tensor(qutip.to_super(mode), piqs.Dicke(count, emission=gamma).liouvillian())
    start = qutip.fock_dm(a.shape[0], 0) & piqs.ground(count)
    for rho in qutip.mesolve(generator, start, times, options=OPTIONS).states:
        light, matter = rho.ptrace(0), rho.ptrace(1)
        row = dict(
            zip(
                ("sx", "sy", "sz"),
                np.real(qutip.expect(list(spin), matter)) * 2 / count,
                strict=True,
            )
        )
        pairs = (4 * qutip.expect(spin[1] ** 2, matter).real - count) / (count * (count - 1))
        row |= {"photons": qutip.expect(a.dag() * a, light), "field": qutip.expect(a, light).real}
        yield row | {"yy_2": pairs - row["sy"] ** 2} | populations(light, range(a.shape[0]))


def walk12(system, times):
    """No term adds a boson, so the states with up to three are enough."""
    (hopping, u, loss, dephasing), size = amounts(system), system.size
    a = qutip.enr_destroy([3] * size, 3)
    n = [one.dag() * one for one in a]
    hamiltonian = sum(hopping * (x.dag() * y + y.dag() * x) for x, y in itertools.pairwise(a))
    hamiltonian += sum(u * (one * one - one) for one in n)
    jumps = [loss**0.5 * one for one in a] + [dephasing**0.5 * one for one in n]
    start = qutip.enr_fock([3] * size, 3, [int(one["level"]) for one in system.initial])
    numbers = np.array([one.diag().real for one in n])
    for rho in qutip.mesolve(hamiltonian, start.proj(), times, jumps, options=OPTIONS).states:
        weights = rho.diag().real
        means = numbers @ weights
        connected = (numbers * weights) @ numbers.T - np.outer(means, means)
        row = {f"density_{k}": mean for k, mean in enumerate(means)}
        row |= {f"nn_{k}": connected.diagonal(k).mean() for k in range(1, size)}
        yield row | {f"level_{k}": (np.isclose(numbers, k) @ weights).mean() for k in range(3)}


METHODS = {
    spin32_ring12: "closed form for commuting terms",
    loss3x4: "closed form for commuting terms",
    cavity12: "QuTiP's mesolve in the Dicke basis",
    walk12: "QuTiP's mesolve with at most three bosons",
}

if __name__ == "__main__":
    for solve, method in METHODS.items():
        case = solve.__name__
        times = np.linspace(0, read_file(case_file(case))["time"]["end"], 21).round(9)
        rows = list(solve(system_of(case), times))
        columns = {name: [round(float(np.real(row[name])), 5) for row in rows] for name in rows[0]}
        found = {"method": method, "uncertainty": 1e-5, "time": times.tolist(), **columns}
        (CASES / f"{case}.json").write_text(json.dumps(found) + "\n")
