"""Rotations and channels in the middle of a run."""

import numpy as np
import pytest
import qutip
import torch
from support.margins import SEED, above, below
from support.oracle import LETTERS, SPINS, embed, qutip_model, spin_operators
from support.running import QUIET, fit, run_of, same_files, solve, write_config
from support.systems import CHEAP, CHEAP_SAMPLED, plane, ring

import lightning_oqs as oqs
from lightning_oqs.cli.small_copy import small_copy
from lightning_oqs.errors import LimitReached

DAMPING = [np.array([[0.6, 0], [0, 1]]), np.array([[0, 0], [0.8, 0]])]
SELECTED = qutip.sigmam() + 0.8j
OPERATIONS = [
    {"time": [0, 0.2], "rotate": "X", "angle": [0.9, -0.5, 2.0]},
    {"time": 0.1, "kraus": DAMPING, "sites": [2, 0]},
    {"time": 0.1, "rotate": "Y", "angle": 1.0, "sites": 0},
    {"time": 0.3, "kraus": SELECTED, "sites": [1], "postselect": True},
]


def with_qutip(system):
    """The state after each of the times 0, 0.1, 0.2 and 0.3."""

    def channel(rho, kraus, site):
        placed = [qutip.expand_operator(qutip.Qobj(k), [2] * 3, site) for k in kraus]
        image = sum(k * rho * k.dag() for k in placed)
        return image / image.tr()

    def kick(rho):
        for site, angle in enumerate([0.9, -0.5, 2.0]):
            rho = channel(rho, [(-0.5j * angle * LETTERS["X"]).expm()], site)
        return rho

    def damp(rho):
        rho = channel(channel(rho, DAMPING, 2), DAMPING, 0)
        return channel(rho, [(-0.5j * LETTERS["Y"]).expm()], 0)

    hamiltonian, jumps, rho = qutip_model(system)
    states = [kick(rho)]
    for act in (damp, kick, lambda rho: channel(rho, [SELECTED], 1)):
        states.append(act(qutip.mesolve(hamiltonian, states[-1], [0, 0.1], jumps).states[-1]))
    return states


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("path", ["table", "sampled"])
def test_a_run_with_every_kind_of_operation_follows_qutip(path):
    system, times = oqs.System(**ring(operations=OPERATIONS)), [0, 0.1, 0.2, 0.3]
    watch = [{"name": "x", "op": "X", "each": True}, {"name": "p", "purity": [2, 0]}]
    settings = {"accuracy": 0.4, "solver": {"path": path}, "exact": True, "trainer": QUIET}
    result, states = oqs.evolve(system, times, watch, seed=SEED, **settings), with_qutip(ring())
    exact = dict(zip(SPINS, qutip.expect(spin_operators(3), states), strict=True))
    exact |= {f"x_{k}": qutip.expect(embed("X", [k], 3), states) for k in range(3)}
    exact["p"] = [rho.ptrace([0, 2]).purity() for rho in states]
    below(max(np.abs(result.values[name] - exact[name]).max() for name in exact), 0.04)
    below(max(errors.max() for errors in result.total_errors.values()), 0.06, "errors")
    for name, curve in result.summary["exact"]["values"].items():
        assert curve[-1] == pytest.approx(exact[name][-1], abs=1e-4)
    assert oqs.Result.load(result.folder).times.tolist().count(0.1) == 2

    state, wanted = result.state(), states[-1].ptrace([0, 2]).permute([1, 0])
    summed, drawn = state.reduced([2, 0]), state.reduced([2, 0], samples=4000)
    below(qutip.tracedist(summed, wanted), 0.04, "reduced")
    above(qutip.tracedist(summed, wanted.permute([1, 0])), 0.08, "order")
    errors = state.reduced_errors([2, 0], samples=4000)
    below((np.abs((drawn - summed).full()) / (errors + 1e-6)).max(), 7, "sampled")
    assert state.reduced([2, 0], physical=True).eigenenergies()[0] > -1e-12


def test_an_echo_undoes_fields_that_turn_each_spin_far():
    fields = [{"op": "Z", "strength": [20.0, -31.0, 47.0]}]
    echo = {"time": 0.4, "rotate": "Y", "angle": "pi"}
    system = ring(hamiltonian=fields, jumps=[], initial="+x", operations=[echo])
    result = solve(system, time={"end": 0.8, "outputs": [0.8]}, **CHEAP_SAMPLED)
    assert result.final["sx"].value == pytest.approx(-1, abs=0.02)


@pytest.mark.slow
def test_a_run_resumes_digit_for_digit_before_and_after_an_operation():
    settings = {"time": {"end": 0.3, "step": 0.1}, **CHEAP_SAMPLED}
    system = ring(operations=OPERATIONS)
    solve(system, folder="whole", **settings)
    for rows in (1, 2, 1):
        with pytest.raises(LimitReached):
            solve(system, resume="last", trainer={"max_epochs": rows}, **settings)
    solve(system, resume="last", **settings)
    assert same_files("whole", "run")


def test_an_operation_keeps_only_the_symmetries_that_it_has():
    def count(*operations):
        system = plane(3, 3, hamiltonian=[{"op": "XX", "strength": 1}], operations=operations)
        problem = run_of(system, time={"end": 1}, **CHEAP).module.problem
        return len(problem.equation.symmetries.elements()[1])

    pulse = {"time": 0.5, "rotate": "X", "angle": np.pi}
    assert count() == count(pulse) == 9 * 8 * 2
    assert count(pulse | {"angle": 1}) == 9 * 8
    assert count(pulse | {"sites": [4]}) == 8 * 2


def test_a_result_that_cannot_occur_is_not_selected():
    dark = {"time": 0, "kraus": "-", "sites": 0, "postselect": True}
    with pytest.raises(oqs.RunError, match="probability"):
        solve(ring(initial="-z", operations=[dark]), time={"end": 0.1}, **CHEAP)


def test_operations_are_never_dropped_in_silence(capsys):
    late = {"time": [0.01, 5], "rotate": "X", "angle": list(range(8))}
    config = write_config(system=ring(operations=[late | {"angle": 1}]), **CHEAP)
    assert fit(config, "run", "--time.end", "0.02", "--time.step", "0.01") == 0
    assert "from time 5 on are after time.end" in capsys.readouterr().err
    with pytest.raises(oqs.InputError, match=r"system\.operations"):
        oqs.to_qutip(oqs.System(**ring(8, operations=[late])))
    small = small_copy(oqs.Config(system=ring(8, operations=[late]), time={"end": 1}))
    assert len(small.system.operations[0].angle) == 6


def test_spins_that_a_stored_network_holds_alike_are_told_apart_once_one_is_singled_out():
    alike = ring(10, hamiltonian=[{"op": "XX", "strength": 0.1, "power": 0}])
    settings = {"time": {"end": 0.05, "step": 0.05}, **CHEAP_SAMPLED}
    solve(alike, folder="first", **settings)
    pulse = {"time": 0, "rotate": "X", "angle": 1, "sites": 3}
    later = alike | {"initial": {"checkpoint": "first"}}
    same, run = run_of(later, **settings), run_of(later | {"operations": [pulse]}, **settings)
    networks = [one.module.state.network for one in (same, run)]
    assert [len(network.slots[-1].unique()) for network in networks] == [1, 2]
    samples = torch.randint(4, (50, 10), dtype=torch.uint8)
    assert torch.allclose(*(network(samples) for network in networks), atol=1e-6)
    assert run.fit().state().time == 0.05
