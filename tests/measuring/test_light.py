"""Light in a mode and the emission pattern, against their definitions in QuTiP."""

import itertools
import re

import numpy as np
import pytest
import qutip
import torch
from support import levels
from support.dense import problem_of
from support.margins import SEED, below
from support.oracle import embed
from support.systems import plane, ring

import lightning_oqs as oqs
from lightning_oqs.measuring.expectations import Expectations
from lightning_oqs.physics.observables.observable import named_quantities
from lightning_oqs.physics.observables.product_state import ProductState
from lightning_oqs.physics.sites.basis import means_of
from lightning_oqs.schema import read_spec

WEIGHTS, K = [1, 0.5j, -0.3 + 1j, 2], [0.7, -1.9]
ENDINGS = ("", "_g2", "_re", "_im")


def definition(field, rho):
    amplitude, intensity = qutip.expect(field, rho), qutip.expect(field.dag() * field, rho).real
    pairs = qutip.expect(field.dag() ** 2 * field**2, rho).real
    return [intensity, pairs / intensity**2, np.real(amplitude), np.imag(amplitude)]


def quantities_of(system, **keys):
    named = named_quantities(system, [oqs.Observable(name="m", **keys)])
    return [named[f"m{ending}"] for ending in ENDINGS]


def expectations_of(problem, quantities):
    """As in a run, there are also the standard columns."""
    standard = named_quantities(problem.config.system, []).values()
    return Expectations([*quantities, *standard], problem.povm, problem.state.requires_grad_(False))


def rho_of(problem):
    state, dimensions = problem.state, problem.generator.space.dimensions
    table = (
        state.table()
        .detach()
        .view(problem.generator.counts)
        .permute(state.order.argsort().tolist())
    )
    matrix = problem.povm.density_matrix(table.double().numpy(), dimensions)
    return qutip.Qobj(matrix, dims=[list(dimensions)] * 2)


def assert_measures(problem, quantities, expected):
    state, weights = problem.state, problem.generator.weights(0)
    expectations = expectations_of(problem, quantities)
    exact = expectations.exact(state.table(), weights)[:4]
    assert exact == pytest.approx(expected, rel=1e-4, abs=1e-5)
    random = torch.Generator().manual_seed(SEED)
    runs = np.array([expectations.sampled(state, 1280, random, weights) for _ in range(24)])
    scores = (runs[:, 0, :4] - expected) / np.sqrt(np.mean(runs[:, 1, :4] ** 2, 0))
    below(np.abs(scores.mean(0)).max(), 1.5, "bias")
    below(abs(scores.std() - 1), 0.5, "scatter")


@pytest.mark.statistical
@pytest.mark.parametrize("network", [{}, {"strings": 4}], ids=str)
def test_a_mode_of_spins_has_qutips_moments_and_honest_errors(network):
    system = plane(2, 2) | {"lattice": {"shape": [2, 2]}, "initial": {"bloch": [0.3, 0.2, 0.4]}}
    problem = problem_of(system, scramble=0.1, network={"width": 16, **network})
    phases = np.exp(-1j * np.array([*np.ndindex(2, 2)]) @ K)
    field = sum(w * embed("-", [site], 4) for site, w in enumerate(WEIGHTS * phases))
    quantities = quantities_of(problem.config.system, mode="-", weights=WEIGHTS, k=K)
    assert_measures(problem, quantities, definition(field, rho_of(problem)))


@pytest.mark.statistical
def test_a_mode_of_some_bosons_counts_two_photons_from_one_site():
    kets = [{"ket": np.full(d, d**-0.5).tolist()} for d in (3, 2, 4)]
    system = levels.idle([3, 2, 4]) | {"initial": kets}
    problem = problem_of(system, scramble=0.05, network={"width": 16})
    field = 1j * levels.embed(system, "a", [2]) + 0.7 * levels.embed(system, "a", [0])
    quantities = quantities_of(problem.config.system, mode="a", sites=[2, 0], weights=[1j, 0.7])
    assert_measures(problem, quantities, definition(field, rho_of(problem)))


def test_a_product_state_gives_the_closed_form_without_noise_at_any_size():
    problem = problem_of(ring(60, initial="up"))
    quantities, weights = quantities_of(problem.config.system, mode="-", k=0.3), np.ones(2)
    sampled = expectations_of(problem, quantities).sampled
    values, errors = sampled(problem.state, 64, torch.Generator().manual_seed(SEED), weights)
    assert values[:4] == pytest.approx([60, 2 - 2 / 60, 0, 0], abs=2e-3)
    assert errors.max() < 1e-3


def test_an_entangled_start_has_qutips_moments_and_a_dark_one_has_no_g2():
    pair, one = qutip.rand_ket([2, 2], seed=1), qutip.rand_ket(2, seed=2)
    system = oqs.System(**ring(3, initial=[pair, one]))
    quantities = quantities_of(system, mode={"-": 1, "Z": 0.2j}, weights=WEIGHTS[:3])
    terms = (embed("-", [k], 3) + 0.2j * embed("Z", [k], 3) for k in range(3))
    expected = definition(sum(map(qutip.Qobj.__mul__, terms, WEIGHTS)), qutip.tensor(pair, one))
    start = ProductState(system.factors(), system.space)
    assert start.values(quantities, np.ones(2)) == pytest.approx(expected)
    dark = ProductState(oqs.System(**ring(3, initial="down")).factors(), system.space)
    assert dark.values(quantities_of(system, mode="-"), np.ones(2)) == pytest.approx([0] * 4)


def pattern_in(rho, system, **keys):
    """The directions, and the pattern in each."""
    columns = list(named_quantities(system, [oqs.Observable(name="p", **keys)]).values())[3:]
    function = columns[0].column.function
    values = function.values(function.means_from(means_of(rho.full(), rho.dims[0]).real))
    return np.array([column.place.point for column in columns]), values


def test_the_pattern_of_unlike_atoms_adds_up_to_the_emission_of_their_rate_matrix():
    points, dipoles = np.random.default_rng(0).random((3, 3)), [[0, 0, 1], [1, 1j, 0], [1, 2, 1j]]
    light = oqs.free_space(points, 2.5, dipoles, [1, 0.5, 2])
    system = oqs.System(lattice={"positions": points}, jumps=light.jumps, initial="up")
    cosines, weights = np.polynomial.legendre.leggauss(12)
    directions = [
        [(1 - c**2) ** 0.5 * np.cos(phi), (1 - c**2) ** 0.5 * np.sin(phi), c]
        for c, phi in itertools.product(cosines, np.pi * np.arange(24) / 12)
    ]
    rho = qutip.rand_ket([2] * 3, seed=3).proj()
    _, values = pattern_in(rho, system, pattern=light, directions=directions)
    expected = sum(qutip.expect(c.dag() * c, rho) for c in oqs.to_qutip(system).c_ops)
    assert weights.repeat(24) @ values * np.pi / 12 == pytest.approx(expected)
    apart = sum(qutip.expect(embed("N", [k], 3), rho) * g for k, g in enumerate([1, 0.5, 2]))
    assert abs(expected - apart) > 0.02


def test_a_phased_chain_shines_forwards_and_the_default_directions_resolve_that():
    lattice, k = oqs.Lattice(shape=[5]), 2 * np.pi / 4
    system = oqs.System(lattice=lattice, initial="down")
    raising = sum(np.exp(1j * k * j) * embed("+", [j], 5) for j in range(5))
    rho = (raising * qutip.basis([2] * 5, [1] * 5)).unit().proj()
    keys = {"wavelength": 4, "polarisation": [0, 0, 1]}
    directions, values = pattern_in(rho, system, pattern=keys)
    assert directions[values.argmax()] == pytest.approx([1, 0, 0])
    assert values.max() == pytest.approx(5 * 3 / 8 / np.pi)
    sines = np.hypot(*directions.T[:2])
    (jump,) = oqs.free_space(lattice, **keys).jumps
    total = np.cos(k * np.subtract.outer(range(5), range(5))).ravel() @ np.ravel(jump.rate_matrix)
    assert 4 * np.pi * sines @ values / sines.sum() == pytest.approx(total / 5, rel=0.01)


LIGHT = {"wavelength": 1, "polarisation": [0, 0, 1]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mode": "-", "weights": [1, 2]}, "weights: 2 values for 3 sites"),
        ({"mode": "-", "weights": [0, 0, 0]}, "mode: with these weights it is 0"),
        ({"mode": "-", "k": [1, 2]}, "k: [1.0, 2.0] must be one wave vector of 1 component"),
        ({"mode": "-", "k": "zone"}, "k: 'zone' must be one wave vector"),
        ({"mode": "--"}, "acts on several sites; give a one-site op"),
        ({"mode": "a"}, "has no operator `a`"),
        ({"mode": "-", "sites": [0, 0]}, "names a site twice"),
        ({"op": "Z", "weights": [1, 1, 1]}, "can only go with mode; remove weights"),
        ({"pattern": LIGHT | {"rate": [1, 2]}}, "pattern.rate: 2 values for 3 atoms"),
        ({"pattern": oqs.free_space([0, 1], **LIGHT)}, "positions: 2 atoms for the 3 sites"),
        ({"pattern": oqs.waveguide([0, 1, 2], 1)}, "not from `free_space`; measure a `mode`"),
        ({"pattern": LIGHT, "directions": [[0, 0, 0]]}, "directions: [0, 0, 0] is not a direction"),
    ],
)
def test_bad_keys_are_refused_by_name(keys, message):
    config = {"system": ring(), "time": {"end": 1}, "observables": [{"name": "m", **keys}]}
    with pytest.raises(oqs.InputError, match=re.escape(message)):
        read_spec(oqs.Config, config)
