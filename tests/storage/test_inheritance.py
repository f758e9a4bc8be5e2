"""What a run inherits from the stored state that it starts from."""

import shutil

import numpy as np
import pytest
from support.margins import below
from support.running import run_of, solve
from support.systems import CHEAP, ring

from lightning_oqs.errors import LimitReached

ATOM = ring(1, hamiltonian=[])
SHORT = {"time": {"end": 0.01, "step": 0.01}, **CHEAP}
STEADY = {"task": "steady_state", **CHEAP}


def started_from(source, system=ATOM):
    return system | {"initial": {"checkpoint": source}}


def inherited(source, system=ATOM, settings=SHORT):
    run = run_of(started_from(source, system), folder="unused", **settings)
    return run.module.problem.inherited_warnings


def test_a_start_from_an_unfinished_run_gives_a_warning_that_lasts():
    settings = {"time": {"end": 0.03, "step": 0.01, "keep": 0.02}, **CHEAP}
    with pytest.raises(LimitReached):
        solve(ATOM, folder="first", trainer={"max_epochs": 3}, **settings)
    (warning,) = solve(started_from("first"), **SHORT).warnings
    assert "first, which holds the state at time 0.02 of a run to time 0.03" in warning
    assert inherited("run") == inherited("first", settings=STEADY) == [warning]
    assert not inherited("first/checkpoints/time-0.02.ckpt")
    assert inherited("first/checkpoints/step-000001.ckpt")

    solve(ATOM, folder="first", resume="last", **settings)
    assert not inherited("first")
    old, new = solve(started_from("first"), resume="last", **SHORT).warnings
    assert old == warning
    assert "first has changed" in new
    shutil.rmtree("first")
    assert solve(started_from("first"), resume="last", **SHORT).warnings == [warning]


def test_a_checkpoint_carries_the_warnings_of_its_run():
    search = solve(ATOM, steady={"max_steps": 2}, **STEADY)
    assert "not converged" in search.warnings[0]
    shutil.copy("run/checkpoints/step-000002.ckpt", "alone.ckpt")
    for source in ("run", "alone.ckpt"):
        prefix = f"This run builds on {source}, which has a warning: "
        assert inherited(source) == [prefix + text for text in search.warnings]
    assert "no final result" in inherited("run/checkpoints/step-000001.ckpt")[0]
    assert not inherited("run", settings=STEADY)
    dephased = ATOM | {"jumps": [{"op": "Z", "rate": 1}]}
    assert inherited("run", dephased, STEADY) == inherited("run")


@pytest.mark.statistical
def test_a_quench_into_new_couplings_builds_up_their_correlations():
    """From +x under Σ Z Z on a ring, ⟨Y Z⟩ on a bond is sin(2t) cos(2t)."""
    free = ring(13, hamiltonian=[], jumps=[{"op": "X", "rate": 0.01}], initial="+x")
    settings = {"accuracy": 0.05, "observables": {"name": "yz", "op": "YZ"}}
    solve(free, folder="first", time={"end": 0.01, "step": 0.01}, **settings)
    coupled = started_from("first", free | {"hamiltonian": [{"op": "ZZ", "strength": 1}]})
    value, error = solve(coupled, time={"end": 0.1, "outputs": 0.1}, **settings).final["yz"]
    below(abs(value - np.sin(0.4) / 2), 0.04)
    below(error, 0.05, "the companion follows too")
