"""The integrator on its own, without Lightning."""

import pytest
import torch
from support.dense import problem_of
from support.running import rows, run_of, solve
from support.systems import CHEAP, CHEAP_SAMPLED, ring

from lightning_oqs.solvers.base import Report
from lightning_oqs.solvers.regression.sampled import SampledSolver
from lightning_oqs.solvers.regression.table import TableSolver
from lightning_oqs.stepping.integrator import Integrator
from lightning_oqs.stepping.progress import Progress
from lightning_oqs.stepping.steady_stages import Relaxation


def integrator_of(method, **settings):
    return Integrator(problem_of(ring(), **settings), method, seed=0, progress=Progress())


def attempt(integrator):
    """The accepted step in a list, or an empty list."""
    step, accepted = integrator.propose(), []
    integrator.freeze()
    integrator.begin_step(step)
    integrator.make_updates()
    integrator.finish_step(accepted.append)
    return accepted


def to_the_end(integrator):
    steps = []
    while not integrator.finished:
        steps += attempt(integrator)
    return steps


@pytest.mark.parametrize(
    ("method", "cheap"), [(TableSolver, CHEAP), (SampledSolver, CHEAP_SAMPLED)]
)
def test_its_own_loop_of_updates_gives_the_same_numbers_as_lightning(method, cheap):
    settings = {"time": {"end": 0.1, "outputs": [0.1]}, "companion": False, **cheap}
    solve(ring(), seed=0, **settings)
    steps = to_the_end(integrator_of(method, **settings))
    own = [(one.step.end, one.reading.observables.values[2], one.report.loss) for one in steps]
    assert own == [tuple(float(row[key]) for key in ("time", "sz", "loss")) for row in rows()]


def test_a_rejected_attempt_leaves_the_weights_and_the_time_as_they_were(monkeypatch):
    integrator = integrator_of(SampledSolver, **CHEAP_SAMPLED)
    for _ in range(2):
        attempt(integrator)
    table, time, first = (
        integrator.networks.state.table(),
        integrator.progress.time,
        integrator.propose(),
    )
    monkeypatch.setattr(SampledSolver, "report", lambda _: Report(loss=1, misfit=1))
    assert not attempt(integrator)
    assert torch.equal(integrator.networks.state.table(), table)
    assert (integrator.progress.time, integrator.progress.retries) == (time, 1)
    assert integrator.propose().length < 0.6 * first.length


def test_a_search_is_cut_into_slices_and_each_stage_has_its_own_history():
    search = {"method": "variational_evolution", "iterations": 25, "max_steps": 2}
    integrator = integrator_of(TableSolver, task="steady_state", steady=search, **CHEAP)
    steps = to_the_end(integrator)
    assert [one.before.stage for one in steps] == [0, 1, 1, 1, 2, 2]
    assert [one.step.span for one in steps[1:4]] == [(0, 1 / 3), (1 / 3, 2 / 3), (2 / 3, 1)]
    assert integrator.progress.updates == 25 + 2 * CHEAP["solver"]["iterations"]
    assert integrator.stage.history.times == [one.step.end for one in steps[4:]]


def test_a_search_that_a_rejected_step_would_end_makes_that_step_and_stops(monkeypatch):
    """A shorter step can put the slowest relaxation time out of the reach of `max_steps`."""
    reports, honest = [Report(loss=1, misfit=1)], TableSolver.report
    monkeypatch.setattr(TableSolver, "report", lambda s: reports.pop() if reports else honest(s))
    monkeypatch.setattr(Relaxation, "is_over", lambda *_: not reports)
    run = run_of(ring(), task="steady_state", trainer={"max_epochs": 20}, **CHEAP)
    assert run.fit().summary["steps"] == 1
    assert run.trainer.current_epoch == 3


def test_a_rounded_solver_leaves_the_networks_themselves_exact():
    integrator = integrator_of(SampledSolver, **CHEAP_SAMPLED)
    for _ in range(2):
        attempt(integrator)
    assert integrator.solver.state.network.may_round
    assert not any(one.network.may_round for one in integrator.networks)
