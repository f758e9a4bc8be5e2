"""Error bars and warnings beside the true errors, mostly of runs that go wrong on purpose."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from support.margins import SEED, above, below
from support.oracle import true_errors
from support.running import rows, run_of, solve
from support.systems import CHEAP, CHEAP_SAMPLED, random_system, ring

from lightning_oqs import RunError
from lightning_oqs.planning import representation
from lightning_oqs.stepping.errors.network_companion import NetworkCompanion

statistical = pytest.mark.statistical
WATCH = [{"name": "z", "op": "Z", "each": True}, {"name": "xx", "correlation": "XX"}]
SHORT = {"end": 0.15, "step": 0.05}


def misses_and_errors(result, system):
    misses = true_errors(result, system)
    return np.array([[misses[name], result.total_errors[name]] for name in misses]).swapaxes(0, 1)


def test_each_observable_has_its_own_error_in_the_table_the_summary_and_the_result():
    result = solve(ring(), time=SHORT, observables=WATCH, **CHEAP_SAMPLED)
    table = list(csv.DictReader(Path("run/errors.csv").read_text().splitlines()))
    final = json.loads(Path("run/result.json").read_text())["observables"]
    assert list(table[0]) == ["time", "sx", "sy", "sz", "z_0", "z_1", "z_2", "xx_1"]
    assert [row["time"] for row in table] == [row["time"] for row in rows()]
    for name, errors in result.total_errors.items():
        assert errors.tolist() == [float(row[name]) for row in table]
        assert (errors >= result.errors[name]).all()
        assert final[name]["error"] == pytest.approx(errors[-1])
    assert len({final[name]["error"] for name in final}) == len(final)
    assert result.network_error[-1] == max(final[n]["network_error"] for n in ("sx", "sy", "sz"))
    bands = result.plot().axes[-2].collections
    top = (result.values["sy"] + result.total_errors["sy"]).max()
    assert bands[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)


@pytest.mark.parametrize("cheap", [CHEAP, CHEAP_SAMPLED], ids=["table", "sampled"])
def test_the_companion_changes_no_value_and_a_run_without_it_says_so(cheap):
    measured = solve(ring(), time=SHORT, **cheap)
    alone = solve(ring(), folder="alone", time=SHORT, companion=False, **cheap)
    assert all((alone.values[name] == curve).all() for name, curve in measured.values.items())
    assert "lower bounds" in repr(alone)
    assert "lower bounds" not in repr(measured)


@pytest.mark.slow
@statistical
def test_on_the_table_the_error_is_known_and_a_weak_network_says_so():
    system = ring(5, jumps=[{"op": "-", "rate": 0.02}])
    weak = {"network": {"width": 8}, "solver": {"iterations": 4}}
    result = solve(system, time={"end": 3}, observables=WATCH, **weak)
    misses, errors = misses_and_errors(result, system)
    above(misses.max(), 0.05, "miss")
    assert (misses <= errors + 1e-3).all()
    assert errors.max() == pytest.approx(misses.max(), abs=1e-3)
    worst = max(result.total_errors, key=lambda name: result.total_errors[name].max())
    first = result.times[(errors.max(0) > 0.025).argmax() - 1]
    assert result.warnings[0].startswith(f"From time {first:.3g}, {worst}")
    assert "`accuracy: 4` and without `network.width` and `solver.iter" in result.warnings[0]


@pytest.mark.slow
@statistical
@pytest.mark.parametrize("number", range(4))
def test_random_systems_lie_within_their_errors_on_the_sampled_path(number):
    system = random_system(10 * SEED + number, size=4)
    time = {"end": 0.5, "outputs": [0.5]}
    result = solve(system, time=time, observables=WATCH, accuracy=0.5, solver={"path": "sampled"})
    misses, errors = misses_and_errors(result, system)
    below(np.mean(misses > 2 * errors + 1e-4), 0.2, "outside")
    below(misses.max(), 0.06, "miss")
    below(errors.max(), 0.08, "error")


@pytest.mark.slow
@statistical
def test_the_companion_sees_the_error_of_a_step_that_the_user_made_too_long():
    """The two spins turn against each other, so no site average shows it."""
    field = [{"op": "X", "strength": 1.0}]
    system = ring(2, hamiltonian=field, jumps=[], initial=["+z", "-z"])
    result = solve(
        system, time={"end": 2.4, "step": 0.6}, observables=WATCH, solver={"path": "sampled"}
    )
    misses, errors = misses_and_errors(result, system)
    above(misses.max(), 0.05, "miss")
    above(errors.max() / misses.max(), 0.25, "seen")
    assert "z_0" in result.warnings[0]
    assert "without `time.step`" in result.warnings[0]


@pytest.mark.slow
@statistical
@pytest.mark.parametrize("path", ["table", "sampled"])
def test_an_error_in_a_conserved_magnetisation_is_never_forgotten(path):
    hopping = [{"op": word, "strength": 1.0} for word in ("XX", "YY")]
    system = ring(
        4, hamiltonian=hopping, jumps=[{"op": "Z", "rate": 2}], initial=["+z", "+z", "+z", "-z"]
    )
    result = solve(system, time={"end": 4}, accuracy=0.01, solver={"path": path, "iterations": 2})
    misses = np.abs(result.values["sz"] - result.values["sz"][0])
    above(misses.max(), 0.01)
    assert (result.network_error >= misses - 1e-4).all()


@pytest.mark.slow
@statistical
def test_a_large_field_does_not_blow_up_the_sampled_path(monkeypatch):
    """In the laboratory's frame, which a run keeps if some other spin is strongly coupled."""
    monkeypatch.setattr(representation, "choose_frame", lambda *_: (False, ""))
    terms = [{"op": op, "strength": s} for op, s in {"Z": 50, "X": 1, "ZZ": 0.5}.items()]
    system = ring(2, hamiltonian=terms, jumps=[{"op": "-", "rate": 0.1}], initial="+x")
    solver = {"path": "sampled", "iterations": 120}
    result = solve(system, time={"end": 0.33}, solver=solver, companion=False)
    below(misses_and_errors(result, system)[0].max(), 0.04)


def test_a_value_outside_its_range_warns_also_without_the_companion():
    """These outcomes are a distribution, but no state: all three components would be √3."""
    projector = {"name": "up", "op": {"I": 0.5, "Z": 0.5}}
    run = run_of(
        ring(1, hamiltonian=[]),
        time={"end": 1e-3, "step": 1e-3},
        observables=projector,
        companion=False,
    )
    network = run.module.state.network
    network.start_in(network.bias.new_tensor([[0.97, 0.01, 0.01, 0.01]]))
    result = run.fit()
    (warning,) = [text for text in result.warnings if "range" in text]
    assert "sx, sy, sz and up: at time 0, sx is 1.663" in warning
    assert result.total_errors["up"][0] >= result.values["up"][0] - 1 > 0.3


def test_a_companion_that_breaks_down_leaves_the_run_alive_and_its_errors_unknown(monkeypatch):
    honest = NetworkCompanion._make_step

    def fragile(companion, wanted):
        if wanted > 0.06:
            raise RunError("it diverged")
        honest(companion, wanted)

    monkeypatch.setattr(NetworkCompanion, "_make_step", fragile)
    result = solve(ring(), time=SHORT, **CHEAP_SAMPLED)
    assert result.total_errors["sz"][1] < 0.5 < 1 <= result.total_errors["sz"][2]
    assert result.warnings


@pytest.mark.parametrize("companion", [True, False])
def test_a_quench_keeps_the_error_of_the_state_that_it_starts_from(companion):
    first = solve(ring(), time={"end": 0.15, "outputs": 0.15}, companion=companion, **CHEAP_SAMPLED)
    settings = {"time": {"end": 0.01, "step": 0.01}, "solver": CHEAP_SAMPLED["solver"]}
    quench = run_of(ring(initial={"checkpoint": "run"}), folder="quench", **settings)
    assert (quench.module.simulation.error_bars.companion.saved is not None) == companion
    errors = quench.fit().network_error
    assert companion or errors[0] >= first.network_error[-1] > 0


def test_a_correlation_of_a_product_state_reads_zero():
    watch = [{"name": word, "correlation": word} for word in ("ZZ", "XX", "YZ")]
    run = run_of(ring(32, initial={"bloch": [0.6, 0, -0.8]}), time=SHORT, observables=watch)
    reading = run.module.simulation.measurements.read(
        0.0, run.module.state, torch.Generator(), None
    )
    assert np.abs(reading.observables.values[3:]).max() < 1e-6
