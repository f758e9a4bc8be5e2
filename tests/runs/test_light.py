"""Runs that measure light, and the frame in which a running mode has no phases."""

import numpy as np
import pytest
import qutip
from support.dense import problem_of
from support.margins import SEED, above, below
from support.oracle import embed
from support.running import QUIET
from support.systems import CHEAP, ring

import lightning_oqs as oqs

K = 0.7
SAMPLED = {"solver": {"path": "sampled"}}
MODES = [oqs.Observable(name=n, mode="-", k=k) for n, k in (("ahead", K), ("behind", -K))]


def running(size, **changes):
    waves = np.exp(-1j * K * np.arange(size))
    jump = {"op": "-", "rate_matrix": np.outer(waves, waves.conj())}
    return {"lattice": {"shape": [size]}, "jumps": [jump], "initial": "up", **changes}


def test_atoms_in_a_running_mode_look_alike_in_their_frame():
    problem = problem_of(running(12))
    blocks = [b for s, b in problem.generator.blocks_at(0, 1).items() if len(s) == 2]
    assert np.ptp(blocks, axis=0).max() < 1e-9 < np.abs(blocks).max()
    assert len(problem.plan.layout.priors) == 1


def test_that_frame_is_not_used_where_it_would_change_the_start_or_cost_a_symmetry():
    assert problem_of(running(12, initial="+x")).generator.frame is None
    waves = np.exp(2j * np.pi * np.arange(12) / 12)
    closed = ring(12, jumps=[{"op": "-", "rate_matrix": np.outer(waves, waves.conj())}])
    problem = problem_of(closed)
    assert problem.generator.frame is None
    assert problem.equation.symmetries.uniform


@pytest.mark.slow
@pytest.mark.statistical
def test_a_driven_chiral_waveguide_follows_qutip_from_the_dark():
    lattice, times = oqs.Lattice(shape=[4]), np.linspace(0, 1, 6)
    exchange, decay = oqs.waveguide(lattice, 2 * np.pi / K, right=0.9, left=0.1)
    terms = [*exchange, oqs.Term(op="X", strength=1.5)]
    system = oqs.System(lattice=lattice, hamiltonian=terms, jumps=decay, initial="down")
    keys = {"accuracy": 0.3, "seed": SEED, "trainer": QUIET, **SAMPLED}
    result, model = oqs.evolve(system, times, MODES, **keys), oqs.to_qutip(system)
    states = qutip.mesolve(model.H, model.rho0, times, model.c_ops).states
    for name, k in (("ahead", K), ("behind", -K)):
        field = sum(np.exp(-1j * k * j) * embed("-", [j], 4) for j in range(4))
        amplitude, one, two = qutip.expect(
            [field, *(e.dag() * e for e in (field, field**2))], states
        )
        found = result.values[f"{name}_re"] + 1j * result.values[f"{name}_im"]
        below(np.abs(found - amplitude).max(), 0.06, "amplitude")
        below(np.abs(result.values[name] - one).max(), 0.12, "intensity")
        below(np.abs(result.values[f"{name}_g2"][2:] - two[2:] / one[2:] ** 2).max(), 0.12, "g2")
        # The first rows are dark, and their large errors in g² must not be carried along.
        below(result.final[f"{name}_g2"].error, 0.3, "error of g2")
    above(np.abs(result.values["ahead"] - result.values["behind"]).max(), 0.24, "direction")
    assert not [warning for warning in result.warnings if "outside its range" in warning]
    again = result.state().measure(MODES)["ahead_re"]
    below(abs(again.value - result.final["ahead_re"].value), 0.03, "the stored frame")


@pytest.mark.renders
def test_a_pattern_is_stored_compared_labelled_and_drawn():
    lattice = oqs.Lattice(shape=[2])
    light = oqs.free_space(lattice, 4, [0, 0, 1])
    system = oqs.System(lattice=lattice, hamiltonian=light[0], jumps=light[1], initial="up")
    observables = [oqs.Observable(name="p", pattern=light), *MODES[:1]]
    keys = {"time": {"step": 0.05}, "trainer": QUIET, "folder": "run", "exact": True, **CHEAP}
    oqs.evolve(system, [0, 0.05], observables, **keys)
    result = oqs.evolve(system, [0, 0.1], observables, resume=True, **keys)
    data = result.to_xarray()
    expected = 2 * 3 / 8 / np.pi * (1 - data.direction_z**2)
    assert data.p.sel(time=0).values == pytest.approx(expected.values, abs=1e-5)
    assert result.summary["exact"]["values"]["ahead_g2"][0] == pytest.approx(1)
    labels = {(axes.get_xlabel(), axes.get_ylabel()) for axes in result.plot().axes}
    assert {("azimuth φ (°)", "polar angle θ (°)"), ("time", "amplitude of ahead")} <= labels
