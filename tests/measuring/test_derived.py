"""Structure factors, collective moments and entanglement, against their definitions in QuTiP."""

import itertools

import numpy as np
import pytest
import qutip
import torch
from support.dense import problem_of
from support.margins import SEED, above, below
from support.oracle import embed
from support.systems import plane, ring

from lightning_oqs import Observable, System
from lightning_oqs.measuring.derived import jackknife
from lightning_oqs.measuring.expectations import Expectations
from lightning_oqs.physics.observables.entanglement import Purity, nearest_state
from lightning_oqs.physics.observables.observable import named_quantities
from lightning_oqs.physics.sites.basis import means_of

K = [[0, 0], [np.pi, 0], [0.7, -1.9]]
POINTS = np.array(list(np.ndindex(2, 2)))
SMOOTH = [
    Observable(name="s", structure_factor="XX", k=K),
    Observable(name="hop", structure_factor="+-", k=K),
    Observable(name="cross", structure_factor="XZ", k=K),
    Observable(name="dense", structure_factor="NN", k=K, connected=True),
    Observable(name="c", correlation="XZ", by="pair"),
    Observable(name="same", correlation="YY", by="pair"),
    Observable(name="d", correlation="XZ", by="displacement"),
    Observable(name="j", moments=True),
    Observable(name="purity", purity=[3, 0]),
    Observable(name="renyi", renyi2=[1, 3]),
]
KINKED = [
    Observable(name="xi", squeezing=True),
    Observable(name="info", mutual_information=[[2, 0], 3]),
    Observable(name="neg", negativity=[3, 1]),
    Observable(name="groups", negativity=[[3, 0], 1]),
    Observable(name="entropy", entropy=[3, 0]),
]


def definitions(rho):
    """The columns of `SMOOTH` on an open 2 x 2 plane."""
    pairs, found = list(itertools.product(range(4), repeat=2)), {}

    def both(word, i, j, connected):
        first, second = embed(word[0], [i], 4), embed(word[1], [j], 4)
        apart = qutip.expect(first, rho) * qutip.expect(second, rho)
        return np.real(qutip.expect(first * second, rho) - connected * apart)

    for name, word in {"s": "XX", "hop": "+-", "cross": "XZ", "dense": "NN"}.items():
        matrix = np.reshape([both(word, i, j, name == "dense") for i, j in pairs], (4, 4))
        for number, k in enumerate(K):
            found[f"{name}_{number}"] = (np.cos((POINTS[:, None] - POINTS) @ k) * matrix).sum() / 4
    found |= {f"c_{i}_{j}": both("XZ", i, j, True) for i, j in pairs}
    found |= {f"same_{i}_{j}": both("YY", i, j, True) for i, j in pairs if i <= j}
    for number, way in enumerate(itertools.product((-1, 0, 1), repeat=2)):
        alike = [f"c_{i}_{j}" for i, j in pairs if tuple(POINTS[j] - POINTS[i]) == way]
        found[f"d_{number}"] = np.mean([found[name] for name in alike])
    spin = {a: sum(embed(a.upper(), [k], 4) for k in range(4)) / 2 for a in "xyz"}
    found |= {f"j_{a}": qutip.expect(spin[a], rho) for a in spin}
    for a, b in itertools.combinations_with_replacement(spin, 2):
        found[f"j_{a}{b}"] = qutip.expect(spin[a] * spin[b], rho).real
    found["purity"] = (rho.ptrace([0, 3]) ** 2).tr().real
    return found | {"renyi": -np.log((rho.ptrace([1, 3]) ** 2).tr().real)}


@pytest.mark.statistical
@pytest.mark.parametrize("network", [{}, {"strings": 4}, {"layers": 2}], ids=str)
def test_exact_values_are_qutips_and_sampled_ones_scatter_by_their_errors(network):
    system = plane(2, 2) | {"lattice": {"shape": [2, 2]}, "initial": {"bloch": [0.3, 0.2, 0.4]}}
    problem = problem_of(system, scramble=0.1, network={"width": 16, **network})
    state, weights = problem.state.requires_grad_(False), problem.generator.weights(0)
    named = named_quantities(problem.config.system, SMOOTH)
    expectations = Expectations(list(named.values()), problem.povm, state)
    by_site = state.table().view([4] * 4).permute(state.order.argsort().tolist()).double().numpy()
    expected = definitions(
        qutip.Qobj(problem.povm.density_matrix(by_site, [2] * 4), dims=[[2] * 4] * 2)
    )
    exact = expectations.exact(state.table(), weights)[3:]
    assert dict(zip(list(named)[3:], exact, strict=True)) == pytest.approx(expected, abs=1e-5)

    random = torch.Generator().manual_seed(SEED)
    runs = np.array([expectations.sampled(state, 640, random, weights) for _ in range(24)])[..., 3:]
    misses, errors = runs[:, 0] - exact, np.sqrt(np.mean(runs[:, 1] ** 2, 0)) + 1e-6
    below(np.abs(misses.mean(0) / errors).max(), 1.5, "bias")
    below(abs((misses / errors)[:, errors > 1e-5].std() - 1), 0.3, "scatter")


def test_squeezing_and_entanglement_of_a_twisted_state_are_qutips():
    spin = [sum(embed(a, [k], 4) for k in range(4)) / 2 for a in "XYZ"]
    twist = 0.3 * spin[2] ** 2 + 0.4 * embed("ZY", [1, 3], 4) + 0.5 * spin[1]
    rho = ((-1j * twist).expm() * qutip.tensor([qutip.basis(2, 0) + qutip.basis(2, 1)] * 4)).unit()
    rho = 0.95 * rho.proj() + 0.05 * qutip.qeye([2] * 4) / 16
    words = means_of(rho.full(), [2] * 4).real
    named = named_quantities(problem_of(ring(4)).config.system, KINKED)
    functions = {name: named[name].column.function for name in list(named)[3:]}
    found = {name: f.values(f.means_from(words))[0] for name, f in functions.items()}
    mean = np.array(qutip.expect(spin, rho))
    first = np.cross(mean, [0, 0, 1]) / np.linalg.norm(mean[:2])
    second = np.cross(mean, first) / np.linalg.norm(mean)
    axes = (np.cos(angle) * first + np.sin(angle) * second for angle in np.linspace(0, np.pi, 300))
    least = min(qutip.variance(sum(map(lambda s, c: c * s, spin, axis)), rho) for axis in axes)
    expected = {
        "xi": 4 * least / (mean @ mean),
        "info": qutip.entropy_mutual(rho.ptrace([0, 2, 3]), [0, 1], [2]),
        "neg": qutip.negativity(rho.ptrace([1, 3]), 0),
        "groups": qutip.negativity(rho.ptrace([0, 1, 3]), 1),
        "entropy": qutip.entropy_vn(rho.ptrace([0, 3])),
    }
    assert found == pytest.approx(expected, abs=2e-4)
    assert min(expected.values()) > 0.05


@pytest.mark.statistical
def test_the_purity_has_no_bias_where_that_of_the_mean_has():
    words, purity = np.array([1, 0.3, 0, 0.4]), Purity([0], System(**ring()).space)
    noise = np.random.default_rng(SEED).normal(size=(2000, 8, 4)) * [0, 1, 1, 1]
    found = np.array([jackknife(purity, words + blocks)[0, 0] for blocks in noise])
    below(abs(found.mean() - 0.625), 0.04)
    above(np.mean([purity.values(words + blocks.mean(0)) for blocks in noise]) - 0.625, 0.08)


@pytest.mark.parametrize("seed", range(5))
def test_no_state_is_nearer_than_the_nearest_state(seed):
    matrix = qutip.rand_dm(4, rank=1, seed=seed) + 0.3 * qutip.rand_herm(4, 1, seed=seed)
    matrix = (matrix + (1 - matrix.tr()) * qutip.qeye(4) / 4).full()
    nearest = nearest_state(matrix)
    assert np.linalg.eigvalsh(matrix)[0] < -1e-3 < -1e-12 < np.linalg.eigvalsh(nearest)[0]
    assert nearest.trace() == pytest.approx(1)
    # On a convex set that holds if no pure state lies further along the way to the matrix.
    way = matrix - nearest
    assert np.linalg.eigvalsh(way)[-1] == pytest.approx(np.vdot(way, nearest).real)
