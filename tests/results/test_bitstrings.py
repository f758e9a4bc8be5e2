"""Bitstrings and counts of stored states, against the diagonal of their density matrices."""

import re
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import qutip
import torch
from qutip.piqs import piqs
from support import levels
from support.dense import all_outcomes, problem_of
from support.margins import SEED, above, below
from support.running import ROOT, solve
from support.systems import CHEAP, CHEAP_SAMPLED, ring

import lightning_oqs as oqs
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.physics.sites.readout import SiteReadout, eigenstates
from lightning_oqs.results import bitstrings
from lightning_oqs.solvers.readout import Stage

STORED = ROOT / "tests/data/format-6"
SHOTS = 100_000


@pytest.fixture
def by_fit(monkeypatch):
    """Treat a small system as a large one."""
    monkeypatch.setattr(bitstrings, "MAX_TABLE_STATES", 0)


def chances(rho, kets):
    """Of each string in rising order, for these eigenstates of each site."""
    return rho.transform(qutip.tensor([qutip.Qobj(np.conj(own)) for own in kets])).diag().real


def spin_kets(basis):
    return [ket.full().ravel() for ket in qutip.jmat(0.5, basis.lower()).eigenstates()[1]]


def distance(strings, expected, dimensions=None):
    index = np.ravel_multi_index(strings.T, dimensions or [2] * strings.shape[1])
    return np.abs(np.bincount(index, minlength=len(expected)) / len(index) - expected).sum() / 2


def started(initial):
    """The state of a run before its first step."""
    system = ring(len(initial), initial=initial, hamiltonian=[])
    return solve(system, time={"end": 0.1, "step": 0.1, "keep": [0]}, **CHEAP).state(0)


@pytest.mark.parametrize("d", range(2, 9))
def test_every_stage_is_a_measurement_and_the_last_is_the_projective_one(d):
    for name in ("cube", "blurred", "tetrahedral", "pauli4") if d == 2 else ("blurred",):
        povm, kets = Povm(name).of(d), qutip.rand_unitary(d, seed=d).full()
        readout = SiteReadout(kets, povm.basis_values)
        assert readout.between(0.4, 1) @ readout.between(0, 0.4) == pytest.approx(
            readout.between(0, 1)
        )
        assert np.linalg.eigvals(readout.between(0, 0.999)).real.min() > 0
        halfway, last = (np.tensordot(readout.between(0, s), povm.frame, 1) for s in (0.5, 1))
        assert np.linalg.eigvalsh(halfway).min() > -1e-9
        projectors = [last[readout.results == result].sum(0) for result in range(d)]
        assert projectors == pytest.approx(np.einsum("ba,bc->bac", kets, kets.conj()))


def test_the_error_of_a_target_is_of_third_order_with_the_stage_before_and_else_of_second():
    povm, samples, rho = Povm("cube").of(2), all_outcomes(4), qutip.rand_dm([2] * 4, seed=1).full()
    readout = SiteReadout(eigenstates(oqs.Site(spin=0.5), "Z"), povm.basis_values)

    class Exact:
        """The state after the map to s, as a network."""

        def __init__(self, s):
            frame = np.tensordot(readout.between(0, s), povm.frame, 1)
            words = "aie,bjf,ckg,dlh,efghijkl->abcd"
            table = np.einsum(words, *[frame] * 4, rho.reshape([2] * 8), optimize=True).real
            sums = [torch.tensor(table).reshape(4**k, 4, -1).sum(2) for k in range(4)]
            self._tables = [(own / own.sum(1, keepdim=True)).float() for own in sums]
            self.network, self.outcome_space = self, SimpleNamespace(counts=[4] * 4)

        def conditionals(self, samples):
            index = samples.long() @ 4 ** torch.arange(3, -1, -1)
            return torch.stack([t[index // 4 ** (4 - k)] for k, t in enumerate(self._tables)], 1)

        def conditionals_from(self, samples, first):
            return self.conditionals(samples)[:, first:]

    def miss(h, has_earlier):
        ends = [0.2 - h / 2, 0.2, 0.2 + h][not has_earlier :]
        earlier = Exact(ends[0]) if has_earlier else None
        target = Stage([readout] * 4, ends).target(Exact(0.2), earlier, samples)
        return float((target - Exact(0.2 + h).conditionals(samples)).abs().mean())

    assert miss(0.2, False) / miss(0.1, False) == pytest.approx(4, rel=0.25)
    assert miss(0.1, True) < miss(0.1, False) / 3


def test_a_network_gives_its_later_conditionals_alone():
    for settings in ({}, {"layers": 2}):
        network = problem_of(ring(4), scramble=0.1, network=settings).state.network
        whole = network.conditionals(all_outcomes(4))
        torch.testing.assert_close(network.conditionals_from(all_outcomes(4), 2), whole[:, 2:])


@pytest.mark.parametrize("basis", "XYZ")
def test_strings_have_one_for_up_and_the_order_of_the_sites(basis):
    axis = basis.lower()
    strings = started([f"+{axis}", f"+{axis}", f"-{axis}"]).bitstrings(200, axis, seed=SEED)
    assert strings.dtype == np.int64
    assert strings.tolist() == [[1, 1, 0]] * 200


def test_flips_and_seeds():
    state = started(["up", "down"])
    strings = state.bitstrings(SHOTS, flips=(0.1, 0.3), seed=SEED)
    assert strings.mean(0) == pytest.approx([0.7, 0.1], abs=0.01)
    assert np.array_equal(strings, state.bitstrings(SHOTS, flips=(0.1, 0.3), seed=SEED))
    assert not np.array_equal(state.bitstrings(100, "X"), state.bitstrings(100, "X"))
    values, errors = state.counting_statistics(flips=(0.1, 0.3))
    assert values == pytest.approx([0.27, 0.66, 0.07], abs=0.01)
    assert errors == pytest.approx(np.sqrt(values * (1 - values) / SHOTS), rel=0.05)
    assert state.counting_statistics(0).values == pytest.approx([0, 1], abs=1e-4)


@pytest.mark.statistical
def test_the_fit_agrees_with_the_table_of_a_released_state(by_fit):
    state = oqs.State.load(STORED)
    expected = chances(state.to_qobj(), [spin_kets("Y")] * 3)
    below(distance(state.bitstrings(SHOTS, "Y", seed=SEED), expected), 0.015)
    below(max(value for value, _ in state.bitstring_errors("Y").values()), 0.015, "its report")


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("network", [{}, {"strings": 2}, {"layers": 2}], ids=str)
def test_the_fit_follows_a_rotated_frame_a_mixture_and_a_deep_network(network, by_fit):
    rotation = {"time": 0.3, "rotate": {"X": 0.6, "Y": 0.8}, "angle": 1.1}
    system = ring(lattice={"shape": [2, 2]}, operations=[rotation])
    result = solve(system, time={"end": 0.3, "step": 0.1}, network=network, accuracy=0.3)
    expected = chances((state := result.state()).to_qobj(), [spin_kets("Z")] * 4)
    below(distance(state.bitstrings(SHOTS, seed=SEED), expected), 0.03)
    apart = np.prod(np.meshgrid(*[expected.reshape(2, 8).sum(1)] * 4), 0).ravel()
    above(np.abs(apart - expected).sum() / 2, 0.03, "correlations", margin=1)


@pytest.mark.slow
@pytest.mark.statistical
def test_larger_sites_give_their_quanta_from_the_table_and_from_the_fit(monkeypatch):
    system = levels.random_system(3, [3, 2, 4])
    result = solve(system, time={"end": 0.3, "step": 0.1}, accuracy=0.3)
    sites = zip(system["site"], (3, 2, 4), strict=True)
    kets = [np.eye(d)[:: -1 if "spin" in site else 1] for site, d in sites]
    expected = chances(result.state().to_qobj(), kets)
    below(distance(result.state().bitstrings(SHOTS, seed=SEED), expected, [3, 2, 4]), 0.02, "table")
    monkeypatch.setattr(bitstrings, "MAX_TABLE_STATES", 0)
    below(distance(result.state().bitstrings(SHOTS, seed=SEED), expected, [3, 2, 4]), 0.04, "fit")


@pytest.mark.slow
@pytest.mark.statistical
def test_a_shared_random_field_correlates_the_strings_and_a_member_does_not():
    field = {"op": "X", "strength": "h"}
    system = ring(parameters={"h": {"uniform": [0, 3]}}, hamiltonian=[field], jumps=[])
    state = solve(system, time={"end": 0.5}, accuracy=0.2).state()
    up = np.cos(np.linspace(0, 3, 1001) / 2)[:, None] ** 2
    exact = ([1, 3, 3, 1] * up ** np.arange(4) * (1 - up) ** np.arange(3, -1, -1)).T
    values, errors = state.counting_statistics()
    below(np.abs(values - exact.mean(1)).sum() / 2, 0.04)
    below((np.abs(values - exact.mean(1)) / errors).max(), 6, "errors")
    member = state.at(h=1.5).counting_statistics().values
    below(np.abs(member - exact[:, 500]).sum() / 2, 0.06, "member")


@pytest.mark.slow
@pytest.mark.statistical
def test_the_counts_of_24_atoms_follow_dickes_and_do_not_alternate():
    """A run of `configs/cases/dicke24.yaml`. Without weight decay its counts are off by 0.3."""
    model = piqs.Dicke(24, emission=0.1, collective_emission=0.1)
    rho = qutip.mesolve(model.liouvillian(), piqs.excited(24), [0, 3]).final_state
    exact = np.bincount(np.rint(piqs.jspin(24, "z").diag().real + 12).astype(int), rho.diag().real)
    values, _ = oqs.State.load(ROOT / "tests/data/dicke24.ckpt").counting_statistics(seed=SEED)
    below(np.abs(values - exact).sum() / 2, 0.06)


def test_strings_of_a_state_with_a_large_error_bar_bring_a_warning():
    state = oqs.State.load(STORED)
    state._detector._error = 0.2
    with pytest.warns(UserWarning, match="site averages may be off by 0.2"):
        state.bitstrings(10)


def test_a_state_with_negative_probabilities_is_reported_and_brings_a_warning():
    state = started(["up", "+x"])
    with warnings.catch_warnings(action="error"):
        state.bitstrings(SHOTS)
    too_long = np.linalg.solve(
        state._povm.of(2).basis_values.T, [[1, 1], [0, 1], [0, 0], [1.06, 0]]
    )
    state._state.network.start_in(torch.tensor(too_long.T))
    state._detector._readouts.clear()
    with pytest.warns(UserWarning, match="mean of site 0 differs from the state's own by 0.06"):
        state.bitstrings(SHOTS)
    assert state.bitstring_errors()["means"] == pytest.approx((0.06, 0), abs=1e-4)
    with warnings.catch_warnings(action="error"):
        state.bitstrings(100)  # The shot noise is larger.


def test_a_scan_needs_a_value_and_a_boson_has_no_axis():
    scan = ring(parameters={"g": {"range": [1, 2]}}, jumps=[{"op": "-", "rate": "g"}])
    state = solve(scan, time={"end": 0.01, "step": 0.01}, **CHEAP_SAMPLED).state()
    with pytest.raises(oqs.InputError, match="g: this state holds a whole scan"):
        state.bitstrings(10)
    state = solve(levels.idle([3, 2]), folder="boson", time={"end": 0.01, "step": 0.01}).state()
    with pytest.raises(oqs.InputError, match="basis: X is an axis of a spin"):
        state.bitstrings(10, "X")
    with pytest.raises(oqs.InputError, match=r"flips: .* exchanges 0 and 1"):
        state.bitstrings(10, flips=(0.1, 0))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shots": 0}, "shots: 0 is out of range"),
        ({"shots": 2.5}, "shots: 2.5 is not a whole number"),
        ({"basis": "XZ"}, "basis: 'XZ' is no axis"),
        ({"flips": 0.1}, "flips: 0.1 must be two probabilities"),
        ({"flips": (0, 2)}, "flips: (0, 2) must be two probabilities"),
        ({"seed": -1}, "seed: -1 is out of range"),
        ({"sites": [0, 3]}, "sites: [0, 3] must name sites from 0 to 2"),
        ({"sites": [1, 1]}, "each once"),
    ],
)
def test_bad_arguments_are_refused_by_name(keys, message):
    with pytest.raises(oqs.InputError, match=re.escape(message)):
        oqs.State.load(STORED).counting_statistics(**keys)
