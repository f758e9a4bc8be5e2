"""A steady state behind a slow process is reached, or else doubted aloud."""

import numpy as np
import pytest
import qutip
from support.margins import below
from support.oracle import qutip_model, spin_operators
from support.running import solve
from support.systems import random_system, ring

from lightning_oqs import System
from lightning_oqs.physics.analysis.relaxation import slowest_time
from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.physics.observables.observable import named_quantities
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.results.exact import exact_steady_state


def terms(key, **numbers):
    return [{"op": op.replace("D", "-"), key: number} for op, number in numbers.items()]


def dephased(size, decay, dephasing=1.0, initial="+z", **strengths):
    jumps = terms("rate", Z=dephasing, D=decay)
    hamiltonian = terms("strength", **strengths)
    return ring(lattice={"shape": [size]}, hamiltonian=hamiltonian, jumps=jumps, initial=initial)


def nearly_dark(size, decay, **strengths):
    """Collective decay leaves dark states, which only the weak decay of single spins empties."""
    jumps = [{"op": "-", "rate": 1, "collective": True}, *terms("rate", D=decay)]
    return dephased(size, 0, initial=(["+z", "-z"] * size)[:size], **strengths) | {"jumps": jumps}


def slowest(system):
    return slowest_time(Generator(System(**system), Povm("cube")))


@pytest.mark.parametrize(
    "system",
    [
        *map(random_system, range(4)),
        dephased(3, 1e-3, ZZ=0.5),
        dephased(1, 1, dephasing=1e6),
        dephased(3, 0, X=0.01, ZZ=0.5),
        dephased(1, 0, X=0.1, Z=30),
        dephased(3, 0, XX=0.02, YY=0.02),
        nearly_dark(2, 1e-4),
        nearly_dark(3, 1e-4, X=0.4),
    ],
)
def test_the_slowest_time_is_that_of_qutips_spectrum(system):
    rates = np.abs(np.linalg.eigvals(qutip.liouvillian(*qutip_model(system)[:2]).full()))
    assert 0.5 < slowest(system) * rates[rates > 1e-11 * rates.max()].min() < 2


def test_the_singlet_of_a_pair_in_a_long_chain_decays_at_the_rate_of_a_single_spin():
    system = nearly_dark(20, 1e-4)
    system["jumps"][0]["sites"] = [3, 4]
    system["jumps"].append({"op": "-", "rate": 1, "sites": [*range(3), *range(5, 20)]})
    assert 0.5 < slowest(system) * 1e-4 < 2


def test_a_transition_of_mean_field_is_no_slow_process():
    """Each spin has four neighbours, as in a plane. QuTiP's slowest time is 4.9."""
    bonds = [term | {"power": 0} for term in terms("strength", XX=0.9, YY=1.2, ZZ=1)]
    assert 1 < slowest(ring(5, hamiltonian=bonds)) < 10


def test_diffusion_through_a_long_chain_counts_and_its_conserved_magnetisation_does_not():
    """D = 2 J² / γ, so the longest wave of a closed chain of n spins takes n² / (π² D)."""
    assert slowest(dephased(60, 0, XX=1, YY=1)) == pytest.approx(60**2 / np.pi**2 / 2, rel=0.2)


def test_a_weak_jump_beside_a_strong_one_is_no_slow_process():
    assert slowest(ring(20, jumps=[{"op": "-", "rate": 1}, {"op": "+", "rate": 1e-6}])) < 3


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("system", "settings", "sz"),
    [
        (dephased(1, 1, dephasing=1e6), {"exact": True}, -1),
        (dephased(3, 1e-3, initial="+x", ZZ=0.5), {"solver": {"path": "sampled"}}, -1),
        (dephased(1, 1e-3), {"steady": {"method": "variational"}}, -1),
        (dephased(1, 0, X=1e-3), {}, 0),
    ],
    ids=["exact", "sampled", "variational", "second_order"],
)
def test_a_slow_mode_out_of_reach_is_named_and_lies_within_the_error(system, settings, sz):
    result = solve(system, task="steady_state", **settings)
    assert not result.summary["converged"]
    assert "has not converged" in result.warnings[0]
    assert abs(result.final["sz"].value - sz) <= 2 * result.final["sz"].error + 1e-3
    assert result.summary["steps"] < 300
    if "exact" in settings:
        assert result.summary["exact"]["values"]["sz"] == pytest.approx([sz, sz], abs=1e-5)


@pytest.mark.slow
@pytest.mark.statistical
def test_the_number_of_steps_that_the_warning_names_reaches_the_steady_state():
    system, settings = dephased(1, 0.01, initial="mixed"), {"task": "steady_state", "accuracy": 0.3}
    (warning,) = solve(system, steady={"max_steps": 12}, **settings).warnings
    steps = int(warning.split("steady.max_steps: ")[1].rstrip("`."))
    result = solve(system, resume="last", steady={"max_steps": steps}, **settings)
    assert result.summary["converged"]
    below(abs(result.final["sz"].value + 1), 0.01)


@pytest.mark.parametrize(
    "system",
    [*map(random_system, range(2)), dephased(4, 1e-5, X=0.002, ZZ=1), nearly_dark(3, 1e-7, X=0.4)],
)
def test_the_exact_steady_state_is_qutips(system):
    ours = System(**system)
    values, _ = exact_steady_state(ours, named_quantities(ours, []), slowest(system))
    rho = qutip.steadystate(*qutip_model(system)[:2])
    expected = qutip.expect(spin_operators(ours.size), rho)
    assert list(values.values()) == pytest.approx(expected, abs=1e-5)


def test_the_exact_steady_state_keeps_what_is_conserved():
    system = dephased(3, 0, initial=["+z", "+z", "-z"], XX=0.01, YY=0.01)
    ours = System(**system)
    _, rho = exact_steady_state(ours, named_quantities(ours, []), slowest(system))
    assert rho.diag() == pytest.approx(np.array([0, 1, 1, 0, 1, 0, 0, 0]) / 3, abs=1e-5)
