"""The plan: how its choices follow from the physics, and where it is shown and stored."""

import dataclasses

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


@pytest.mark.parametrize("system", [ring(30), plane(7, 7)], ids=["ring", "plane"])
def test_a_conditional_depends_on_just_the_spins_in_the_planned_window(system):
    problem = problem_of(system, scramble=0.3)
    network, size = problem.state.network, problem.state.size
    samples = torch.randint(4, (1, size), dtype=torch.uint8)
    changed = samples ^ torch.eye(size, dtype=torch.uint8)
    moves = (network.conditionals(changed) - network.conditionals(samples)).abs().amax(2) > 0
    assert np.array_equal(moves.numpy().T, problem.plan.window.sees)
    assert np.array_equal(slot_matrix(network.layout) >= 0, problem.plan.window.sees)
    assert problem.plan.window.unseen.any()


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
    assert cheap.window.sees.sum() < run.window.sees.sum()
    assert cheap.steps.change > run.steps.change
    assert (run.has_companion, cheap.has_companion) == (True, False)
    assert companion.generator.parts is problem.generator.parts


def test_the_effort_grows_as_the_root_of_the_misfit_between_two_bounds():
    effort = plan_of(ring(12)).effort
    usual = effort.usual_misfit
    assert effort.after(4 * usual) == pytest.approx(2 * effort.after(usual))
    assert 0 < effort.after(0) == effort.after(1e-3 * usual) < effort.after(usual)
    assert effort.after(1e3 * usual) == effort.after(1e6 * usual)


def test_a_steady_state_takes_less_effort_unless_it_may_conserve_something():
    dynamics, decaying = plan_of(ring(12)).effort, plan_of(ring(12), **STEADY).effort
    conserving = plan_of(ring(12, jumps=DEPHASING), **STEADY).effort
    assert decaying.after(0.002) < dynamics.after(0.002)
    assert conserving.after(0) == conserving.after(1) == decaying.after(1)


def test_a_spin_that_precesses_far_between_jumps_raises_the_least_effort_of_a_sampled_run():
    def least(size, rate):
        system = ring(size, jumps=[{"op": "-", "rate": rate}])
        return plan_of(system, time={"end": 100}).effort.after(0)

    assert least(12, 0.05) == pytest.approx(2 * least(12, 0.1))
    assert least(12, 1) == least(3, 0.05) < least(12, 0.05)


def test_costly_samples_at_long_range_lower_the_largest_effort():
    dipoles = ring(12, hamiltonian=[{"op": "ZZ", "strength": 1, "power": 3}])
    assert plan_of(dipoles).effort.after(1) < plan_of(ring(12)).effort.after(1)


def test_check_prints_each_choice_with_the_numbers_of_the_plan():
    module = run_of(plane(6, 6), time={"end": 1}).module
    plan, text = module.problem.plan, describe(module)
    lines = dict(line.strip().split(": ", 1) for line in text.split("The plan:\n")[1].splitlines())
    assert {"Path", "POVM", "Frame", "Network", "Window", "Targets", "Effort", "Steps"} <= set(
        lines
    )
    assert f"width {module.state.network.width}" in lines["Network"]
    assert f"up to {module.state.network.seen.shape[1]} earlier spins" in lines["Window"]
    assert f"{plan.budget.sampled_step(1).updates} updates" in lines["Budget"]


def test_a_checkpoint_holds_the_plan_in_plain_types():
    run = run_of(ring(), time={"end": 0.01, "step": 0.01}, **CHEAP_SAMPLED)
    run.fit()
    stored = torch.load(run.folder.steps()[-1], weights_only=True)["oqs"]["plan"]
    assert (stored["on_table"], stored["architecture"]["width"]) == (False, 16)
    assert (stored["budget"]["samples"], stored["targets"]["estimator"]) == (96, "token")
    assert "`solver.path` asks" in dict(stored["reasons"])["Path"]
