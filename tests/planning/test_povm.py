"""How the POVM of a run follows from its physics."""

import numpy as np
import pytest
import torch
from support.dense import problem_of
from support.running import solve
from support.systems import ring

from lightning_oqs import Observable
from lightning_oqs.physics.analysis.balance import balanced_stretch
from lightning_oqs.physics.sites.povm import RARE, REGULAR, rarest_outcome
from lightning_oqs.solvers.regression.sampled import SampledSolver

WEAK_DECAY = [{"op": "-", "rate": 0.1}]


def coupled(unit=1.0, size=12, **strengths):
    terms = [{"op": op, "strength": unit * strength} for op, strength in strengths.items()]
    return ring(size, hamiltonian=terms, jumps=[], initial="+x")


@pytest.mark.parametrize("readout", [0.25, 1])
def test_the_stretch_of_ising_couplings_minimises_its_closed_form(readout):
    """ZZ turns X into YZ and back, so its elements have the factors v_z and 1 / v_z."""
    z = np.linspace(0.01, 0.99, 999)
    best = z[np.argmin((z**2 + z**-2) * (4 / (1 - z**2) + z**-2) ** readout)]
    x = ((1 - best**2) / 2) ** 0.5
    generator = problem_of(coupled(ZZ=1), solver={"povm": "blurred"}).generator
    found = balanced_stretch(generator, generator.weights(0), readout, least=0.1)
    assert found == pytest.approx(3**0.5 * np.array([x, x, best]), abs=0.01)


def test_the_stretch_turns_with_the_couplings_and_ignores_their_unit():
    x, y, z = problem_of(coupled(XX=0.3, ZZ=1)).povm.stretch
    assert z > max(x, y)
    assert problem_of(coupled(1e4, YY=0.3, XX=1)).povm.stretch == pytest.approx((z, x, y))
    assert problem_of(coupled(XX=1, YY=1, ZZ=1)).povm.stretch == REGULAR
    assert problem_of(coupled()).povm.stretch == REGULAR


def test_the_most_stretched_povm_gives_no_rare_outcome_to_a_spin_between_two_axes():
    povm, angles = problem_of(coupled(ZZ=1)).povm, np.linspace(0, np.pi, 200)
    spins = np.stack([np.cos(angles), np.sin(angles)], 1)
    assert np.allclose(povm.of(2).frame.sum(0), np.eye(2))
    assert np.linalg.eigvalsh(povm.of(2).frame).min() > -1e-9
    assert (
        RARE
        < rarest_outcome(povm.probabilities(np.outer(spin, spin), [2]) for spin in spins)
        < 1.5 * RARE
    )


@pytest.mark.parametrize(
    ("system", "settings"),
    [
        (coupled(ZZ=1, size=6), {}),
        (coupled(ZZ=1), {"solver": {"povm": "cube"}}),
        (coupled(ZZ=1, X=100), {}),
    ],
    ids=["table", "named", "rotating frame"],
)
def test_these_povms_are_not_stretched(system, settings):
    assert problem_of(system, **settings).povm.stretch == REGULAR


def test_the_companion_shares_the_stretch():
    problem = problem_of(coupled(ZZ=1))
    companion = problem.cheaper(SampledSolver, 1, None, has_own_start=True)
    assert companion.plan.architecture.stretch == problem.povm.stretch != REGULAR


def test_a_steady_state_with_strong_couplings_is_blurred():
    system = coupled(XX=1, YY=1.2, ZZ=1) | {"jumps": WEAK_DECAY}
    assert problem_of(system).povm.name == "cube"
    assert problem_of(system, task="steady_state").povm.name == "blurred"


@pytest.mark.parametrize(("initial", "name"), [("-z", "blurred"), ("+y", "cube")])
def test_a_field_rotates_a_pure_spin_if_the_couplings_do_not_act_on_the_start(initial, name):
    system = coupled(ZZ=1, X=1) | {"jumps": WEAK_DECAY, "initial": initial}
    assert problem_of(system).povm.name == name


@pytest.mark.parametrize("unit", [1, 0.3, 0.7, 3, 1e-3])
def test_at_the_threshold_the_unit_of_time_does_not_decide_on_blurring(unit):
    system = coupled(unit, ZZ=0.3, X=1) | {"jumps": [{"op": "-", "rate": unit}], "initial": "-z"}
    assert problem_of(system, time={"end": 1 / unit}).povm.name == "cube"


def test_a_stretched_state_follows_the_closed_form_also_when_it_is_opened_and_continued():
    """On an Ising ring that starts along x, ⟨X⟩ = cos²(2t)."""
    settings = {"solver": {"path": "sampled"}, "accuracy": 0.3, "companion": False}
    system = coupled(ZZ=1, size=4)
    first = solve(system, time={"end": 0.1, "step": 0.05}, **settings)
    checkpoint = sorted((first.folder / "checkpoints").glob("*.ckpt"))[-1]
    assert torch.load(checkpoint, weights_only=True)["oqs"]["architecture"]["stretch"][2] > 1.3
    opened = first.state().measure(Observable(name="x", op="X"))["x"].value
    assert [first.final["sx"].value, opened] == pytest.approx([np.cos(0.2) ** 2] * 2, abs=0.02)

    # Without couplings, a run that planned its own POVM would not stretch it.
    field = coupled(Z=1, size=4) | {"initial": {"checkpoint": str(checkpoint)}}
    second = solve(field, folder="second", time={"end": 0.1, "step": 0.05}, **settings)
    assert second.final["sx"].value == pytest.approx(np.cos(0.2) ** 3, abs=0.03)
