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
    return run.module.simulation.provenance.inherited_warnings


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


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("before", [0, 1])
def test_a_quench_into_new_couplings_builds_up_their_correlations(before):
    """From +x, Z Z acts on the even bonds with the strength J, and then on the odd ones with 1.

    After a time t of each, ⟨Y Z⟩ on an odd bond is sin(2t) cos(2Jt).
    """
    even, odd = ([[k, (k + 1) % 14] for k in range(first, 14, 2)] for first in (0, 1))

    def coupled(bonds, strength):
        terms = [{"op": "ZZ", "strength": strength, "sites": bonds}]
        return ring(14, hamiltonian=terms, jumps=[], initial="+x")

    settings = {"accuracy": 0.1, "time": {"end": 0.1, "outputs": 0.1}}
    solve(coupled(even, before), folder="first", **settings)
    watch = {"name": "yz", "op": "YZ", "sites": odd}
    result = solve(started_from("first", coupled(odd, 1)), observables=watch, **settings)
    value, error = result.final["yz"]
    below(abs(value - np.sin(0.2) * np.cos(0.2 * before)), 0.025)
    below(error, 0.05, "the companion follows too")
