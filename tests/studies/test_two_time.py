from dataclasses import replace

import numpy as np
import pytest
import qutip
from support.margins import SEED, above, below
from support.oracle import embed, qutip_model
from support.running import QUIET
from support.systems import CHEAP, ring

import lightning_oqs as oqs
from lightning_oqs.studies.delays import plan_delays

ATOM = ring(1, hamiltonian=[{"op": "X", "strength": 1.5}, {"op": "Z", "strength": 0.4}])
ROUGH = {"accuracy": 0.2, "seed": SEED, "trainer": QUIET, "steady": {"tolerance": 0.01}}
HASTY = ROUGH | {"accuracy": 0.05, "companion": False, "steady": {"tolerance": 0.1}}


@pytest.mark.slow
@pytest.mark.statistical
def test_one_atom_gives_the_mollow_triplet_and_antibunching():
    system, delays, (hamiltonian, jumps, _) = (
        oqs.System(**ATOM),
        np.arange(21) / 3,
        qutip_model(ATOM),
    )
    up, down = qutip.sigmap(), qutip.sigmam()
    result = oqs.two_time_correlation(system, delays, ("+", 0), ("-", 0), folder="run", **ROUGH)
    exact = qutip.correlation_2op_1t(hamiltonian, None, delays, jumps, up, down)
    below(np.abs(result.values["correlation"] - exact).max(), 0.015)
    assert oqs.Result.load("run").final == result.final

    spectrum = oqs.spectrum(result, np.linspace(-5, 5, 21))
    exact = qutip.spectrum(hamiltonian, spectrum.frequencies, jumps, up, down)
    below(np.abs(spectrum.values - exact).max(), 0.08, "spectrum")
    peaks = (np.diff(np.sign(np.diff(spectrum.values))) < 0).nonzero()[0] + 1
    assert spectrum.frequencies[peaks].tolist() == [-3, 0, 3]

    g2 = oqs.coherence_g2(system, delays[:6], **ROUGH).values["g2"]
    rest = qutip.steadystate(hamiltonian, jumps)
    exact = qutip.coherence_function_g2(hamiltonian, rest, delays[:6], jumps, down)[0].real
    below(np.abs(g2 - exact).max(), 0.08, "g2")
    below(abs(g2[0]), 0.02, "antibunching")


@pytest.mark.slow
@pytest.mark.statistical
def test_a_sampled_correlation_from_a_time_has_qutips_order_and_sign():
    hamiltonian, jumps, start = qutip_model(ring())
    rho, delays = qutip.mesolve(hamiltonian, start, [0, 0.2], jumps).states[-1], [0, 0.2]
    settings = {"accuracy": 0.15, "solver": {"path": "sampled"}, "seed": SEED, "trainer": QUIET}
    system = oqs.System(**ring())
    result = oqs.two_time_correlation(
        system, delays, ("+", [0, 2]), ("Y", 2), 0.2, exact=True, companion=False, **settings
    )
    for k, site in enumerate([0, 2]):
        arguments = hamiltonian, rho, delays, jumps, embed("+", [site], 3), embed("Y", [2], 3)
        exact, found = qutip.correlation_2op_1t(*arguments), result.values[f"correlation_{k}"]
        below(np.abs(found - exact).max(), 0.04)
        stored = result.summary["exact"]["values"][f"correlation_{k}"]
        assert list(map(complex, stored)) == pytest.approx(exact, abs=1e-4)
    swapped = qutip.correlation_2op_1t(*arguments[:4], *arguments[:3:-1], reverse=True)
    above(np.abs(found - swapped).max(), 0.25, "order")


@pytest.mark.slow
def test_operations_up_to_the_first_time_come_before_it_and_the_others_after():
    flips = {"time": [0, 0.1], "rotate": "X", "angle": "pi"}
    system = oqs.System(**ring(1, hamiltonian=[], initial="-z", operations=[flips]))
    settings = {"accuracy": 0.2, "folder": "run", "trainer": QUIET}
    g2 = oqs.coherence_g2(system, [0, 0.1], after=0, **settings).values["g2"]
    assert g2 == pytest.approx([0, 1 / (1 - np.exp(-0.1))], abs=0.05, rel=0.1)
    again = oqs.coherence_g2(system, [0, 0.1], after=0, resume=True, **settings)
    assert np.array_equal(again.values["g2"], g2)


@pytest.mark.slow
def test_the_earlier_operator_is_by_default_on_the_site_of_the_later():
    atoms = oqs.System(**ring(3, hamiltonian=[], initial=["-z", "+z", "-z"]))
    settings = {"after": 0, "accuracy": 0.1, "companion": False, "trainer": QUIET}
    found = oqs.two_time_correlation(atoms, [0], ("+", [1, 2]), **settings).array("correlation")
    assert found.final == pytest.approx([1, 0], abs=0.2)
    excited = oqs.System(**ring(2, hamiltonian=[]))
    photons = oqs.coherence_g2(excited, [0], ("-", [1, 0]), **settings).array("g2")
    assert photons.final == pytest.approx([0, 1], abs=0.2)


def pumped_atom(frequency):
    """In its steady state, which is the start, ⟨σ⁺(τ) σ⁻(0)⟩ = exp(iωτ - τ) / 2."""
    baths = [{"op": "-", "rate": 1.0}, {"op": "+", "rate": 1.0}]
    terms = [{"op": "N", "strength": frequency}]
    return oqs.System(**ring(1, hamiltonian=terms, jumps=baths, initial="mixed"))


@pytest.mark.slow
def test_default_delays_follow_a_fast_line():
    along_x = {"I": 0.5, "X": 0.5}
    result = oqs.coherence_g2(pumped_atom(1200), 0.05, (along_x, 0), **HASTY)
    assert len(result.times) == 41
    exact = 1 + np.exp(-result.times) * np.cos(1200 * result.times)
    assert np.corrcoef(result.values["g2"], exact)[0, 1] > 0.9


@pytest.mark.parametrize(
    "terms",
    [
        [{"op": "X", "strength": 15.0}],
        [{"op": "ZZ", "strength": 7.5}],
        [{"op": "X", "strength": 0.1, "envelope": lambda t: np.cos(30 * t)}],
    ],
    ids=["field", "two bonds", "envelope"],
)
def test_default_delays_resolve_each_source_of_the_frequency_30(terms):
    delays = plan_delays(4, oqs.System(**ring(hamiltonian=terms)), 0.0, with_checks=True).values
    assert 4 <= 2 * np.pi / 30 / np.diff(delays).max() < 8
    assert delays[:: len(delays) // 20] == pytest.approx(np.linspace(0, 4, 21))


def test_default_delays_are_limited_in_number_and_say_so():
    plan = plan_delays(5, pumped_atom(1e6), 0.0, with_checks=False)
    assert len(plan.values) == 21
    assert "rotating frame" in plan.warnings[0]


@pytest.mark.slow
def test_a_spectrum_finds_a_line_that_its_delays_would_show_at_zero_frequency():
    delays = np.linspace(0, 5, 5)
    frequency = 4 * np.pi / delays[1]
    result = oqs.two_time_correlation(pumped_atom(frequency), delays, **HASTY)
    assert result.times.tolist() == delays.tolist()
    with pytest.warns(UserWarning, match="The delays are too far apart"):
        spectrum = oqs.spectrum(oqs.Result.load(result.folder), [0])
    assert abs(spectrum.values - 1 / (1 + frequency**2)) < 2 * spectrum.errors

    unchecked = {key: value for key, value in result.summary.items() if key != "between_delays"}
    with pytest.warns(UserWarning, match="The delays may be too far apart"):
        oqs.spectrum(replace(result, summary=unchecked))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"a": "+"}, r"a: '\+' must be an operator and a site"),
        ({"a": ("XX", 0)}, "a: XX acts on several sites"),
        ({"b": ("-", 3)}, "b: site 3 is out of range; use 0 to 2"),
        ({"b": ("-", [0, 1])}, "b: .* must be one site"),
        ({"delays": [-1, 0], "after": 2}, "delays: -1 is negative, and with `after`"),
        ({"delays": [1, 0]}, r"delays\[1\]"),
        ({"after": "soon"}, "after: 'soon' is not a number"),
        ({"after": 1, "time": {"start": 2}}, "after: 1 is before time.start"),
        ({"acuracy": 2}, "did you mean `accuracy`"),
        ({"observables": []}, "observables: .* has no meaning"),
        ({"trainer": {"devices": 2}}, "trainer.devices: 2"),
    ],
)
def test_bad_input_is_refused_before_any_run(changes, message, tmp_path):
    with pytest.raises(oqs.InputError, match=message):
        oqs.two_time_correlation(oqs.System(**ring()), **{"delays": 1, **changes})
    assert not list(tmp_path.iterdir())


def test_a_dark_atom_has_no_first_photon():
    dark = oqs.System(**ring(1, hamiltonian=[], initial="-z"))
    with pytest.raises(oqs.InputError, match="no first photon"):
        oqs.coherence_g2(dark, 1, after=0, trainer=QUIET, **CHEAP)


@pytest.mark.slow
@pytest.mark.statistical
def test_negative_delays_exchange_the_two_operators():
    pump = {"op": "+", "rate": 1.5, "sites": [0]}
    hopping = [{"op": word, "strength": 0.8} for word in ("XX", "YY")]
    terms = [*hopping, {"op": "Z", "strength": 0.7, "sites": [1]}]
    pair = ring(2, hamiltonian=terms, jumps=[pump, {"op": "-", "rate": 1.0}])
    hamiltonian, jumps, _ = qutip_model(pair)
    (a, b), delays = (embed("-", [site], 2) for site in (1, 0)), [-0.6, -0.3, 0, 0.3]
    rest, arguments = (
        qutip.steadystate(hamiltonian, jumps),
        (hamiltonian, None, [0, 0.3, 0.6], jumps),
    )
    result = oqs.two_time_correlation(oqs.System(**pair), delays, ("+", 1), ("-", 0), **ROUGH)
    # With `reverse`, QuTiP gives ⟨A(0) B(τ)⟩, and in a steady state that is ⟨A(-τ) B(0)⟩.
    before, after = (qutip.correlation_2op_1t(*arguments, a.dag(), b, reverse=r) for r in (1, 0))
    assert result.times.tolist() == delays
    below(np.abs(result.values["correlation"] - np.r_[before[:0:-1], after[:2]]).max(), 0.03)
    above(abs(before[1] - after[1].conjugate()), 0.06, "asymmetry")

    g2 = oqs.coherence_g2(oqs.System(**pair), delays, ("-", 1), ("-", 0), **ROUGH).values["g2"]
    before, after = (
        qutip.correlation_3op_1t(*arguments, x.dag(), y.dag() * y, x).real
        / np.prod(qutip.expect([a.dag() * a, b.dag() * b], rest))
        for x, y in ((a, b), (b, a))
    )
    below(np.abs(g2 - np.r_[before[:0:-1], after[:2]]).max(), 0.06, "g2")


@pytest.mark.statistical
def test_a_spectrum_from_a_state_with_a_dipole_leaves_out_the_final_mean():
    """From +x, ⟨N(τ) σ⁻⟩ of a pumped atom is ½ ⟨N⟩(∞) (1 - exp(-2τ))."""
    baths = [{"op": op, "rate": 1.0} for op in "+-"]
    system = oqs.System(**ring(1, hamiltonian=[], jumps=baths, initial="+x"))
    keys = ROUGH | {"steady": None, "companion": False}
    result = oqs.two_time_correlation(system, np.arange(7) / 2, ("N", 0), ("-", 0), 0, **keys)
    line = oqs.spectrum(result, [0, 2])
    below(abs(line.coherent - 0.25), 0.02, "coherent")
    below(np.abs(line.values - [-0.25, -0.125]).max(), 0.05)


def test_an_autocorrelation_needs_no_further_runs_for_its_negative_delays():
    result = oqs.two_time_correlation(oqs.System(**ATOM), [-0.1, 0.1], **HASTY, **CHEAP)
    assert len([*result.folder.glob("state=*")]) == 3
    assert result.values["correlation"][0] == result.values["correlation"][1].conjugate()
