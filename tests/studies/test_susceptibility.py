import math
from pathlib import Path

import numpy as np
import pytest
from support.margins import SEED, below
from support.running import QUIET
from support.systems import CHEAP, ring

import lightning_oqs as oqs
from lightning_oqs.storage.files import write_json
from lightning_oqs.studies.probing import best_slope
from lightning_oqs.studies.susceptibility import _can_scan


@pytest.mark.slow
@pytest.mark.statistical
def test_a_detuned_atom_responds_as_a_damped_oscillator():
    """For H = δ Z / 2 + h X and decay at the rate 1, sx + i sy ≈ -2h / (δ + i/2)."""
    system = oqs.System(**ring(1, hamiltonian=[{"op": "Z", "strength": 0.4}], initial="-z"))
    settings = {"accuracy": 0.2, "seed": SEED, "trainer": QUIET, "exact": True}
    response, exact = oqs.susceptibility(system, "X", **settings), -2 / (0.8 + 0.5j)
    for name, value in {"sx": exact.real, "sy": exact.imag, "sz": 0}.items():
        assert response.exact[name] == pytest.approx(value, abs=0.005)
        found, error = response.values[name]
        below(abs(found - value), 4 * error, name)
        below(error, 0.4, f"error of {name}")
    assert response.fields[0] * response.fields[1] < 0


@pytest.mark.slow
@pytest.mark.statistical
def test_on_the_sampled_path_a_scan_gives_the_response():
    """For H = h X / 2 and decay at the rate 2, sy ≈ h. The system has an `h` of its own."""
    terms, jumps = [{"op": "Z", "strength": "h"}], [{"op": "-", "rate": 2}]
    system = oqs.System(
        **ring(1, parameters={"h": 0}, hamiltonian=terms, jumps=jumps, initial="-z")
    )
    settings = {"solver": {"path": "sampled"}, "steady": {"tolerance": 0.01}, "accuracy": 0.2}
    settings |= {"seed": SEED, "trainer": QUIET, "folder": "run", "exact": True}
    response = oqs.susceptibility(system, {"op": "X", "strength": [0.5]}, **settings)
    assert response.exact["sy"] == pytest.approx(1, abs=0.005)
    scan = oqs.Result.load("run/scan").scan
    assert response.values["sy"].value == scan["sy_by_h_"][1]
    assert scan["sy"][2] == pytest.approx(0.1, abs=0.04)
    for name, value in {"sx": 0, "sy": 1, "sz": 0}.items():
        found, error = response.values[name]
        below(abs(found - value), 4 * error, name)
        below(error, 0.25, f"error of {name}")
    assert len(response.runs) == 1 + len(response.fields) == 2
    assert oqs.Response.load("run").values == response.values


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("solver", "w", "expected"),
    [
        ({"path": "sampled"}, 0.5, True),
        ({}, 0.5, False),
        ({"path": "sampled", "method": "paper"}, 0.5, False),
        ({}, {"uniform": [0, 1]}, False),
    ],
)
def test_only_one_system_with_the_default_sampled_solver_is_scanned(solver, w, expected):
    system = oqs.System(**ring(1, parameters={"w": w}, hamiltonian={"op": "Z", "strength": "w"}))
    keys = {"solver": CHEAP["solver"] | solver, "steady": {"max_steps": 1}, "companion": False}
    config = oqs.Config(system=system, task="steady_state", **keys)
    no_field = oqs.steady_state(system, trainer=QUIET, **keys)
    assert _can_scan(config, oqs.Term(op="X", strength=1), no_field) == expected


@pytest.mark.slow
def test_the_second_field_waits_for_the_first_and_then_stays():
    system = oqs.System(**ring(1, hamiltonian=[], initial="-z"))

    def resumed(**steady):
        settings = {"accuracy": 0.05, "trainer": QUIET, "folder": "run", "resume": True}
        return oqs.susceptibility(system, "X", strength=0.004, steady=steady, **settings)

    with pytest.warns(UserWarning, match="not converged|still be growing"):
        short = resumed(max_steps=1, tolerance=0.05)
    assert short.fields == [0.004]
    assert [len(run.times) - 1 for run in short.runs] == [1, 3]
    assert "may still be growing" in short.warnings[-1]
    with pytest.warns(UserWarning, match="only known"):
        settled, finer = (resumed(tolerance=tolerance) for tolerance in (0.05, 0.02))
    assert finer.fields == settled.fields
    assert settled.fields[1] < -0.004
    assert len(settled.runs[1].times) > len(short.runs[1].times)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_resuming_lengthens_the_run_in_a_second_field_that_was_chosen_before():
    write_json(Path("run/field=1/field.json"), {"strength": -0.03})
    system = oqs.System(**ring(1, hamiltonian=[], initial="-z"))
    settings = {"folder": "run", "resume": True, "companion": False, "trainer": QUIET, **CHEAP}
    for steps in (1, 2):
        response = oqs.susceptibility(system, "X", steady={"max_steps": steps}, **settings)
        assert response.fields[1] == -0.03
        assert len(response.runs[2].times) - 1 == 3 * steps


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_in_a_field_advises_the_steps_that_the_user_must_give():
    """The user's `steady.max_steps` is tripled in a field, so a third is enough."""
    jumps = [{"op": "Z", "rate": 1}, {"op": "-", "rate": 0.01}]
    system = oqs.System(**ring(1, hamiltonian=[], jumps=jumps, initial="-z"))
    settings = {"steady": {"max_steps": 1}, "companion": False, "trainer": QUIET, **CHEAP}
    response = oqs.susceptibility(system, "X", **settings)

    def advised(warnings, start=""):
        text = next(w for w in warnings if w.startswith(start) and "max_steps: " in w)
        return int(text.split("steady.max_steps: ")[1].rstrip("`."))

    needed = advised(response.runs[1].warnings)
    assert needed > 3
    assert advised(response.warnings, "In the field") == math.ceil(needed / 3)
    assert advised(response.warnings, "In the run without") == advised(response.runs[0].warnings)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("jump", "is_unique"), [("-", True), ("X", False)])
def test_a_run_in_a_field_starts_warm_only_if_the_steady_state_is_unique(jump, is_unique):
    system = oqs.System(**ring(1, hamiltonian=[], jumps=[{"op": jump, "rate": 1}], initial="+z"))
    settings = {"steady": {"max_steps": 1}, "companion": False, "trainer": QUIET, **CHEAP}
    rest, driven = (run.values["sz"] for run in oqs.susceptibility(system, "X", **settings).runs)
    assert abs(rest[0] - rest[-1]) > 1e-3
    assert driven[0] == pytest.approx(rest[-1 if is_unique else 0], abs=1e-6)


@pytest.mark.parametrize("power", [2, 3])
def test_the_error_holds_the_curvature_of_either_parity(power):
    fields = [0.1, -0.2]
    driven = [oqs.Estimate(3 * h + 5 * h**power, 0.0) for h in fields]
    slope, error = best_slope(oqs.Estimate(0.0, 0.0), driven, fields)
    assert error == pytest.approx(abs(slope - 3))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"field": "+"}, "field: .* not Hermitian"),
        ({"field": "Q"}, "field: 'Q' is not a word"),
        ({"field": "I"}, "field: 'I' must be constant and act on sites"),
        ({"field": oqs.Term(op="X", strength=1, envelope=np.cos)}, "must be constant"),
        ({"strength": 0}, "strength: 0 is no field"),
        ({"foldr": "run"}, "unknown key `foldr`; did you mean `folder`"),
        ({"task": "dynamics"}, "task: 'dynamics' has no meaning here"),
    ],
)
def test_bad_input_is_refused_before_any_run(changes, message, tmp_path):
    with pytest.raises(oqs.InputError, match=message):
        oqs.susceptibility(oqs.System(**ring()), **{"field": "X", **changes})
    assert not list(tmp_path.iterdir())
