"""`tolerance`: runs of ever higher accuracy, within a budget."""

from pathlib import Path

import numpy as np
import pytest
from support.margins import below
from support.oracle import true_errors
from support.running import fit, rows, same_files, solve, write_config
from support.systems import CHEAP, ring

from lightning_oqs import Result
from lightning_oqs.storage.folder import RunFolder

OUT_OF_REACH = {"time": {"end": 0.1, "step": 0.05}, "tolerance": 1e-7, "max_accuracy": 8, **CHEAP}


@pytest.mark.statistical
def test_the_accuracy_rises_until_the_tolerance_is_met():
    time = {"end": 0.6, "outputs": [0.3, 0.6]}
    result = solve(ring(), time=time, accuracy=0.01, tolerance=0.003)
    assert 0.01 < result.summary["accuracy"] < 16
    assert result.summary["largest_estimated_error"] <= 0.003
    below(np.max(list(true_errors(result, ring()).values())), 0.0031, margin=1)
    assert len(rows("run/attempts/accuracy=0.01")) > 1
    assert not result.warnings


def test_at_its_budget_a_run_ends_and_says_how_far_it_got_and_can_be_given_more():
    config = write_config(**OUT_OF_REACH)
    assert fit(config) == 0
    result = Result.load("run")
    worst = max(errors.max() for errors in result.total_errors.values())
    assert f"at `accuracy: 8` the largest error is {worst:.2g}" in result.warnings[-1]
    assert sorted(RunFolder("run").shelved()) == [1, 4]
    assert fit(config, "run", "--ckpt_path", "last", "--max_accuracy", "32") == 0
    assert Result.load("run").summary["accuracy"] == 32


def test_a_search_that_is_killed_between_two_accuracies_goes_on(monkeypatch):
    config, honest = write_config(**OUT_OF_REACH), RunFolder.shelve

    def killed(folder, accuracy):
        honest(folder, accuracy)
        raise KeyboardInterrupt

    assert fit(config, "whole") == 0
    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "shelve", killed)
        assert fit(config) == 130
    assert fit(config, "run", "--ckpt_path", "last") == 0
    assert same_files("run", "whole")


@pytest.mark.slow
def test_a_steady_state_is_searched_again_only_once_it_has_converged():
    settings = {"task": "steady_state", "tolerance": 1e-7, "max_accuracy": 0.2, "accuracy": 0.1}
    assert solve(ring(2), **settings).summary["accuracy"] == 0.2
    assert not solve(ring(2), folder="cut", steady={"max_steps": 2}, **settings).summary[
        "converged"
    ]
    assert not Path("cut/attempts").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tolerance": 0.01, "companion": False}, "companion: false"),
        ({"max_accuracy": 4}, "max_accuracy: 4 is the budget"),
        ({"tolerance": 0}, "tolerance: got 0"),
    ],
)
def test_keys_that_contradict_each_other_are_refused(keys, message, capsys):
    assert fit(write_config(time={"end": 1}, **keys)) == 2
    assert message in capsys.readouterr().err
