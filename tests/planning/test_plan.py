"""The plan: how its choices follow from the physics, and where it is shown and stored."""

import dataclasses
from functools import partial

import numpy as np
import pytest
import torch
from support import plugins
from support.dense import problem_of
from support.running import run_of
from support.systems import CHEAP_SAMPLED, plane, ring

from lightning_oqs.cli.check import describe
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.networks.layout import slot_matrix
from lightning_oqs.planning.effort import RULES, Diagnosis, Factors
from lightning_oqs.solvers.regression.sampled import SampledSolver

STEADY = {"task": "steady_state"}
DEPHASING = [{"op": "Z", "rate": 1}]


def plan_of(system, **settings):
    return problem_of(system, **settings).plan


def test_a_plan_and_its_parts_cannot_be_changed():
    plan = plan_of(ring(12))
    for part in (plan, plan.architecture, plan.window, plan.targets, plan.budget, plan.steps):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(part, dataclasses.fields(part)[0].name, None)


@pytest.mark.parametrize(
    ("system", "window"),
    [(ring(30), None), (plane(8, 8), None), (ring(30), 4), (plane(7, 7), 3)],
    ids=["ring", "pooled plane", "ring with a window", "plane with a window"],
)
def test_a_conditional_depends_on_every_earlier_spin_unless_a_window_is_set(system, window):
    problem = problem_of(system, scramble=0.3, network={"window": window})
    network, size, planned = problem.state.network, problem.state.size, problem.plan.window
    samples = torch.randint(4, (1, size), dtype=torch.uint8)
    changed = samples ^ torch.eye(size, dtype=torch.uint8)
    moves = (network.conditionals(changed) - network.conditionals(samples)).abs().amax(2) > 0
    assert np.array_equal(moves.numpy().T, np.tril(~planned.unseen, -1))
    assert np.array_equal(network.displacements() > 0, moves.T)
    assert np.array_equal(slot_matrix(network.layout) >= 0, planned.sees)
    assert planned.unseen.any() == bool(window)
    assert network.is_pooled == (size == 64)


def test_the_prior_of_a_spin_falls_with_the_number_of_spins_that_are_as_near():
    """In a square lattice 4 spins are within one bond, 12 within two, and 24 within three."""
    priors = plan_of(plane(9, 9), network={"width": 8}).window.priors[40]
    assert priors[[39, 31, 30, 38, 37]] == pytest.approx([1, 1, 1, 1, (12 / 24) ** 2])


def test_a_subclass_of_the_lattice_network_keeps_its_window_and_its_targets(monkeypatch):
    monkeypatch.setattr(plugins, "Own", type("Own", (LatticeTransformer,), {}), raising=False)
    own, usual = plan_of(ring(30), network={"kind": "support.plugins.Own"}), plan_of(ring(30))
    assert own.targets == usual.targets
    assert np.array_equal(own.window.unseen, usual.window.unseen)


def test_the_companion_has_less_of_everything_and_shares_the_generator():
    problem = problem_of(plane(6, 6))
    companion = problem.cheaper(SampledSolver, 1, None, has_own_start=True)
    run, cheap = problem.plan, companion.plan
    less, more = cheap.budget.sampled_step(1), run.budget.sampled_step(1)
    assert less.corrector < more.corrector
    assert less.updates < more.updates
    assert cheap.architecture.width < run.architecture.width
    assert cheap.steps.change > run.steps.change
    assert (run.has_companion, cheap.has_companion) == (True, False)
    assert companion.generator.parts is problem.generator.parts


@pytest.mark.parametrize(("size", "seen"), [(40, 39), (60, 28)])
def test_the_companion_pools_more_spins_only_if_the_run_pools_any(size, seen):
    problem = problem_of(ring(size), network={"width": 16})
    window = problem.cheaper(SampledSolver, 1, None, has_own_start=True).plan.window
    assert window.sees.sum(1).max() == seen
    assert not window.unseen.any()


def test_the_effort_grows_as_the_root_of_the_misfit_between_two_bounds():
    after = partial(plan_of(ring(12)).effort.after, length=0.1, duration=1)
    assert after(0.004) == pytest.approx(2 * after(0.001))
    assert 0 < after(0) == after(1e-6) < after(0.001)
    assert after(1) == after(1000)


def test_the_effort_grows_with_the_number_of_steps_whose_errors_last():
    def effort(jumps, duration):
        return plan_of(ring(12, jumps=jumps)).effort.after(0.0005, 0.1, duration)

    def decay(rate):
        return [{"op": "-", "rate": rate}]

    assert effort(decay(0.25), 100) == pytest.approx(2 * effort(decay(1), 100))
    assert effort(decay(1), 100) == effort(decay(1), 10)
    # Dephasing conserves Z, so there the errors of all steps add up.
    assert effort(DEPHASING, 16) == pytest.approx(2 * effort(DEPHASING, 4))
    assert (
        plan_of(ring(12, jumps=DEPHASING), **STEADY).effort.after(1e-6, 0.1, 1)
        == RULES.most_if_steady
    )


def test_far_from_its_steady_state_a_search_spends_less_if_its_errors_decay():
    def efforts(jumps, **settings):
        effort = plan_of(ring(12, jumps=jumps), **settings).effort
        return [effort.after(0.004, 0.1, 5, change) for change in (0.004, 0.02, 0.08)]

    decay = [{"op": "-", "rate": 1}]
    assert efforts(decay, **STEADY) == pytest.approx([RULES.most_if_steady, 1, 0.5])
    assert len(set(efforts(DEPHASING, **STEADY))) == len(set(efforts(decay))) == 1


@pytest.mark.parametrize("needed", [(0.7, 3), (2, 1.2)])
def test_the_factors_settle_where_the_overfitting_and_the_noise_meet_their_aims(needed):
    effort, factors = plan_of(ring(64), network={"width": 8}).effort, Factors()
    for _ in range(40):
        overfitting = RULES.usual_overfitting / 2 * needed[0] / factors.pool
        noise = RULES.usual_noise * 0.01 * needed[1] / factors.variants
        factors = effort.factors_after(factors, 2, 0.01, Diagnosis(overfitting, noise))
    assert factors == pytest.approx(needed, rel=0.01)


def test_only_a_large_system_may_have_less_than_the_usual_pool():
    def least(size):
        effort = plan_of(ring(size), network={"width": 8}).effort
        return effort.factors_after(Factors(pool=0.01), 1, 0.01, Diagnosis(0, 0)).pool

    assert least(12) == 1 > least(48) == pytest.approx(2 * least(96))


@pytest.mark.slow
@pytest.mark.parametrize("task", [{"time": {"end": 0.1, "outputs": [0.1]}}, STEADY], ids=str)
def test_asking_for_an_observable_does_not_change_the_state(task):
    def weights(observables):
        steady = {"steady": {"max_steps": 4}} if task is STEADY else {}
        settings = {"accuracy": 0.1, "companion": False, "solver": {"path": "sampled"}, **steady}
        run = run_of(
            ring(5), observables=observables, folder=str(len(observables)), **task, **settings
        )
        run.fit()
        return run.module.state.state_dict()

    asked = [{"name": "s", "structure_factor": "XX"}, {"name": "z", "op": "Z", "each": True}]
    torch.testing.assert_close(weights(asked), weights([]), rtol=0, atol=0)


def test_check_prints_each_choice_with_the_numbers_of_the_plan():
    module = run_of(plane(6, 6), time={"end": 1}).module
    plan, text = module.problem.plan, describe(module)
    lines = dict(line.strip().split(": ", 1) for line in text.split("The plan:\n")[1].splitlines())
    assert {"Path", "POVM", "Frame", "Network", "Attention", "Targets", "Effort", "Steps"} <= set(
        lines
    )
    assert f"width {module.state.network.width}" in lines["Network"]
    assert "all earlier spins" in lines["Attention"]
    assert f"{plan.budget.sampled_step(1).updates} updates" in lines["Budget"]


def test_a_checkpoint_holds_the_plan_in_plain_types():
    run = run_of(ring(), time={"end": 0.01, "step": 0.01}, **CHEAP_SAMPLED)
    run.fit()
    stored = torch.load(run.folder.steps()[-1], weights_only=True)["oqs"]["plan"]
    assert (stored["on_table"], stored["architecture"]["width"]) == (False, 16)
    assert (stored["budget"]["samples"], stored["targets"]["estimator"]) == (96, "token")
    assert "`solver.path` asks" in dict(stored["reasons"])["Path"]
