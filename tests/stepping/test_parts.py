"""The parts of step control, each on its own."""

import math

import numpy as np
import pytest
from support.dense import problem_of
from support.systems import ring

from lightning_oqs import RunError, TimeSettings
from lightning_oqs.measuring.expectations import Estimates
from lightning_oqs.measuring.measurements import Measurements
from lightning_oqs.solvers.base import Report, Step
from lightning_oqs.solvers.regression.sampled import SampledSolver
from lightning_oqs.solvers.regression.table import TableSolver
from lightning_oqs.stepping.control.divergence import (
    check_retries,
    has_diverged,
    is_worth_refitting,
)
from lightning_oqs.stepping.control.output_times import OutputTimes
from lightning_oqs.stepping.control.step_size import StepSizeController
from lightning_oqs.stepping.errors.audit import Audit
from lightning_oqs.stepping.errors.warning_log import WarningLog
from lightning_oqs.stepping.progress import AcceptedStep, Progress

# The levels of each lie 10 apart, which is its one frequency.
SPIN = ring(1, hamiltonian=[{"op": "X", "strength": 5}], jumps=[])
PAIR = ring(2, hamiltonian=[{"op": "XX", "strength": 5}], jumps=[])
EASY = Report(loss=0, misfit=0)


def controller_of(method=SampledSolver, system=PAIR, wish=0.0, previous=0.0, **settings):
    """In the laboratory's frame, which a run keeps if it has a solver of its own."""
    keys = {"time": {"end": 1e3, "outputs": [1e3]}, "solver": {"method": "paper"}, **settings}
    problem = problem_of(system, method=method, **keys)
    controller = StepSizeController(problem.plan, problem.equation)
    controller.restore(vars(controller.state) | {"wish": wish, "previous": previous})
    return controller


def test_output_times_are_the_users_and_the_edges_or_else_an_even_grid():
    times = OutputTimes(TimeSettings(end=2, outputs=[0.5], keep=[0.7]), edges=[-1, 0.6, 9])
    assert [times.after(t) for t in (0, 0.5, 0.6, 0.7, 2)] == [0.5, 0.6, 0.7, 2, math.inf]
    assert (times.is_edge(0.6), times.is_edge(0.5)) == (True, False)
    assert OutputTimes(TimeSettings(end=2), []).after(0.2) == 0.3
    assert OutputTimes(TimeSettings(end=2, outputs=[1]), [1 + 1e-12]).after(1) == 2


def test_steps_divide_the_way_to_the_next_output_time_evenly():
    times = OutputTimes(TimeSettings(end=1, outputs=[1]), [])
    assert [times.end_of_even_step(0, length) for length in (0.3, 0.49, 0.95)] == [0.25, 0.5, 1]
    assert times.count_steps(0.3, span=1) == 4
    assert times.end_of_fixed_step(0.2, 0.1) == 0.3
    assert times.end_of_fixed_step(0.8, 0.3) == 1
    assert OutputTimes(TimeSettings(), []).end_of_even_step(1, 0.5) == 1.5


@pytest.mark.parametrize(
    ("solver", "accuracy", "first", "longest"),
    [
        # The sampled solver counts a coupling at two thirds.
        (SampledSolver, 1, 0.075, 0.15),
        (SampledSolver, 16, 0.075, 0.075),
        (SampledSolver, 0.01, 0.075, 0.1875),
        (TableSolver, 1, 0.05, 1.2),
    ],
)
def test_easy_steps_double_up_to_the_solvers_limit(solver, accuracy, first, longest):
    controller, lengths = controller_of(solver, accuracy=accuracy), []
    for _ in range(8):
        lengths.append((step := controller.propose(sum(lengths))).length)
        controller.accept(step, EASY, interpolation_error=0)
    assert lengths == pytest.approx([min(first * 2**k, longest) for k in range(8)], rel=2e-3)


@pytest.mark.parametrize(
    ("report", "interpolation_error", "factor"),
    [
        (Report(0, 0, change=0.5), 0, 0.5),
        (Report(0, 0.01, truncation=0.1), 0, 0.5),
        (Report(0, 0.02, truncation=0.04), 0, 1),
        (Report(0, 0.02, truncation=0.02 + 0.01 / 1.1**3), 0, 1.1),
        (EASY, 0.016, 0.5),
        (Report(0, 0, change=100), 0, 0.4),
    ],
)
def test_each_limit_shortens_the_next_step_by_its_own_power(report, interpolation_error, factor):
    controller = controller_of()
    controller.accept(Step(0, 0.1), report, interpolation_error)
    assert controller.propose(0.1).length == pytest.approx(0.1 * factor, rel=1e-3)


def test_a_rejected_step_is_halved_also_if_the_user_fixed_it_and_then_recovers():
    controller = controller_of(time={"end": 10, "step": 0.4})
    assert controller.rejects(controller.propose(0), EASY, has_diverged=True)
    step = controller.propose(0)
    controller.accept(step, Report(0, 0, change=100), interpolation_error=1)
    assert (step.end, controller.propose(0.2).end) == (0.2, 0.6)


@pytest.mark.parametrize(("length", "noted"), [(0.2, None), (0.4, 1)])
def test_a_fixed_step_far_beyond_the_stable_one_is_made_and_noted(length, noted):
    controller = controller_of(time={"end": 10, "step": length})
    assert not controller.rejects(controller.propose(1), EASY, has_diverged=False)
    assert controller.state.overstepped_at == noted


def test_a_step_whose_truncation_rivals_its_change_limits_the_next_ones_for_a_while():
    controller = controller_of(wish=1, previous=0.15)
    usual = controller.propose(1)
    fast, resolved = Report(0, 0.004, 0.056, 0.033), Report(0, 0.004, 0.2, 0.033)
    small, misfitted = Report(0, 0, 0.005, 0.005), Report(0, 0.03, 0.056, 0.033)
    rejected = [controller.rejects(usual, r, False) for r in (fast, resolved, small, misfitted)]
    assert rejected == [True, False, False, False]
    lengths = []
    for _ in range(20):
        lengths.append((step := controller.propose(1)).length)
        controller.accept(step, EASY, interpolation_error=0)
    assert lengths[0] < lengths[3] < 0.8 * usual.length
    assert lengths[-1] == pytest.approx(usual.length)


def test_a_small_oscillation_that_grows_shortens_the_next_steps_without_a_rejection():
    def lengths_after(report):
        controller, lengths = controller_of(wish=1, previous=0.15), []
        for _ in range(3):
            lengths.append((step := controller.propose(1)).length)
            assert not controller.rejects(step, report, has_diverged=False)
            controller.accept(step, report if len(lengths) < 3 else EASY, interpolation_error=0)
        return np.array(lengths) / lengths[0]

    # The first shortened step still holds the oscillation, and that does not count again.
    assert lengths_after(Report(0, 0.0002, 0.003, 0.003)) == pytest.approx([1, 0.6, 0.63], rel=0.01)
    resolved, misfitted = Report(0, 0.0002, 0.003, 0.001), Report(0, 0.002, 0.003, 0.003)
    assert [*lengths_after(resolved), *lengths_after(misfitted)] == pytest.approx([1] * 6, rel=0.01)


def test_a_rare_outcome_shortens_the_first_step():
    """With the Bloch vector b, the rarest outcome of `cube` has the probability (1 - |b|) / 4."""

    def first_length(rarest):
        bloch = [-(1 - 4 * rarest) / 3**0.5] * 3
        keys = {
            "solver": {"method": "paper", "povm": "cube"},
            "system": PAIR | {"initial": {"bloch": bloch}},
        }
        controller = controller_of(**keys)
        return (
            controller.propose(0, is_from_initial_state=True).length / controller.propose(0).length
        )

    assert first_length(0.2) == 1
    assert first_length(0.002) == pytest.approx(2 * first_length(0.001), rel=0.01)
    assert first_length(0.002) < 0.1


def test_the_step_before_is_not_used_across_an_edge_or_if_much_shorter():
    pulse = {"op": "X", "strength": 5, "envelope": {"shape": "square", "start": 1, "stop": 2}}
    driven = controller_of(system=ring(1, hamiltonian=[pulse]), wish=0.05, previous=0.05)
    assert (driven.propose(1).previous, driven.propose(1.5).previous) == (0, 0.05)
    assert controller_of(wish=0.1, previous=0.01).propose(1).previous == 0


def test_a_step_with_none_before_it_turns_a_spin_by_little():
    assert controller_of(system=SPIN).propose(0).length == pytest.approx(0.025, rel=1e-3)
    pulse = {"op": "X", "strength": 5, "envelope": {"shape": "square", "start": 1, "stop": 2}}
    after_a_rest = controller_of(system=ring(1, hamiltonian=[pulse]), wish=1, previous=1)
    assert after_a_rest.propose(1).length == pytest.approx(0.025, rel=0.1)
    after_a_rest.accept(Step(1, 1.025), EASY, interpolation_error=0)
    second = after_a_rest.propose(1.025)
    assert (second.length, second.previous) == pytest.approx((0.05, 0.025), rel=0.1)


def test_divergence_is_a_large_misfit_a_large_truncation_or_no_number():
    reports = [Report(1, 0.4), Report(0, 0.6), Report(0, 0.1, truncation=0.4), Report(math.nan, 0)]
    assert [has_diverged(report) for report in reports] == [False, True, True, True]
    check_retries(6, Step(1, 2), EASY)
    with pytest.raises(RunError, match="from time 1 diverged 7 times"):
        check_retries(7, Step(1, 2), EASY)


@pytest.mark.parametrize(
    ("misfit", "change", "retries", "again"),
    [(0.07, 0.015, 1, True), (0.07, 0.015, 2, False), (0.07, 0.06, 0, False), (0.01, 0, 0, False)],
)
def test_a_fit_that_does_harm_is_made_again_but_never_stops_a_run(misfit, change, retries, again):
    assert is_worth_refitting(Step(1, 2, retries=retries), Report(0, misfit, change)) == again


def test_the_audit_finds_the_change_that_the_equations_do_not_explain():
    problem = problem_of(SPIN, time={"end": 0.1})
    measurements = Measurements(problem)
    reading = measurements.read(0.01, problem.state, None, None)._replace(
        observables=Estimates(np.array([0.002, 0, 0.5 - 0.011]), np.zeros(3))
    )
    velocities = np.array([[0, 0, -1], [0, 0, -1.2]])
    accepted = AcceptedStep(Progress(rows=1), True, Step(0, 0.01), EASY, reading, velocities, 0, 0)
    audit = Audit(problem.equation, measurements)
    audit.check(accepted, np.array([0, 0, 0.5]), decay=0)
    assert audit.indicators.drift == pytest.approx((0.002, 0, 0))


def test_a_warning_keeps_its_first_time_and_the_cause_of_its_largest_error():
    log, causes = WarningLog(), [{}, {"c_1": "sampling"}, {"c_1": "misfit"}, {"c_1": "accuracy"}]
    for time, error in enumerate([0.01, 0.05, 0.2, 0.03]):
        log.note_errors({"sx": 0.0, "c_1": error}, causes[time], time)
    assert log == WarningLog({"sx": 0.0, "c_1": 0.2}, {"c_1": 0.2}, {"c_1": "misfit"}, {"c_1": 1})
