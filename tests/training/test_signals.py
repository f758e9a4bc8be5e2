"""A signal lands anywhere, also in a library that wraps, replaces or swallows what it raises."""

import contextlib
import signal
import sys

import numpy as np
import pytest
from pydantic import BaseModel, field_serializer
from pytorch_lightning import Callback
from support.running import fit, same_files, solve, write_config
from support.systems import CHEAP_SAMPLED, ring

from lightning_oqs import TimeStep
from lightning_oqs.cli import fit as fit_command
from lightning_oqs.errors import StopRequested

SHORT = {"time": {"end": 0.1, "step": 0.05}, "companion": False, **CHEAP_SAMPLED}


class Serialised(BaseModel):
    number: int

    @field_serializer("number")
    def send(self, number):
        signal.raise_signal(number)


def wrapped(number):
    Serialised(number=number).model_dump()


def replaced(number):
    swallowed(number)
    raise OSError


def swallowed(number):
    with contextlib.suppress(BaseException):
        signal.raise_signal(number)


@pytest.mark.slow
@pytest.mark.parametrize("library", [wrapped, replaced, swallowed])
@pytest.mark.parametrize("time", [0.05, 0.1])
def test_the_status_is_the_signals_whatever_a_library_makes_of_it(
    library, time, monkeypatch, capsys
):
    def saving(module, checkpoint):
        if module.progress.time == time:
            library(signal.SIGTERM)
        save(module, checkpoint)

    config, save = write_config(**SHORT), TimeStep.on_save_checkpoint
    with monkeypatch.context() as patch:
        patch.setattr(TimeStep, "on_save_checkpoint", saving)
        assert fit(config) == 128 + signal.SIGTERM
    assert "--ckpt_path last" in capsys.readouterr().err
    assert fit(config, "run", "--ckpt_path", "last") == fit(config, "whole") == 0
    assert same_files("run", "whole")


def test_ctrl_c_before_the_fit_is_no_crash_either(monkeypatch, capsys):
    monkeypatch.setattr(fit_command, "Run", lambda *_: wrapped(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert fit(write_config(**SHORT)) == 128 + signal.SIGINT
    finally:
        signal.signal(signal.SIGINT, previous)
    assert "stopped by SIGINT" in capsys.readouterr().err


class SignalAtCall(Callback):
    """Counts the calls of Python functions in the steps, and sends a signal in one of them."""

    def __init__(self, chosen=None):
        self.calls, self.chosen = 0, chosen

    def on_train_epoch_start(self, trainer, module):
        sys.setprofile(self.count)

    def on_train_end(self, trainer, module):
        sys.setprofile(None)

    def count(self, frame, event, argument):
        self.calls += event == "call"
        if self.calls == self.chosen:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGTERM)


@pytest.mark.slow
def test_a_run_stopped_in_any_call_resumes_digit_for_digit():
    counter = SignalAtCall()
    solve(ring(), folder="warm", **SHORT)
    solve(ring(), folder="whole", trainer={"callbacks": [counter]}, **SHORT)
    for chosen in np.random.default_rng(0).integers(1, 0.95 * counter.calls, 4).tolist():
        folder = f"at-{chosen}"
        with pytest.raises(StopRequested):
            solve(ring(), folder=folder, trainer={"callbacks": [SignalAtCall(chosen)]}, **SHORT)
        solve(ring(), folder=folder, resume="last", **SHORT)
        assert same_files(folder, "whole")
