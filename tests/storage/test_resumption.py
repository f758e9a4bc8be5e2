import os
import re
import resource
import shlex
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from support.running import (
    finish,
    fit,
    flags,
    launch,
    rows,
    run_of,
    same_files,
    solve,
    wait_for_rows,
    write_config,
)
from support.systems import CHEAP, CHEAP_PAPER, CHEAP_SAMPLED, ring

from lightning_oqs import InputError, Observable, Result, TimeStep
from lightning_oqs.cli.main import main
from lightning_oqs.errors import LimitReached
from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.storage import folder, journal

TIME = {"end": 0.3, "step": 0.05}
RUNS = {
    "table": {"time": {"end": 0.5}, **CHEAP},
    "sampled": {"time": {"end": 0.5}, **CHEAP_SAMPLED},
    "paper": {"time": TIME, **CHEAP_PAPER},
    "stages": {
        "task": "steady_state",
        "steady": {"method": "variational_evolution", "iterations": 30, "max_steps": 5},
        **CHEAP_SAMPLED,
    },
}


class Killed(BaseException):
    pass


@pytest.mark.slow
@pytest.mark.parametrize("kind", RUNS)
def test_a_run_cut_in_the_middle_of_any_write_resumes_digit_for_digit(kind, monkeypatch):
    solve(ring(), folder="whole", seed=5, **RUNS[kind])
    fsync, cuts = os.fsync, 0
    for allowed in [1, 2, 3, 4, 7, 8, 9, 100]:
        left = iter(range(allowed, -1, -1))

        def dying(descriptor, left=left):
            if not next(left):
                os.ftruncate(descriptor, max(0, os.fstat(descriptor).st_size - 7))
                raise Killed
            fsync(descriptor)

        monkeypatch.setattr(os, "fsync", dying)
        try:
            solve(ring(), seed=5, resume="last", **RUNS[kind])
        except Killed:
            cuts += 1
    assert cuts >= 6
    assert same_files("run", "whole")


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_real_process_stops_on_a_signal_and_resumes_digit_for_digit(number):
    config = write_config(time={"end": 0.6, "step": 0.02}, **CHEAP_SAMPLED)
    process = launch(flags(config, "run", "--seed_everything", "3"))
    wait_for_rows(process, 4)
    process.send_signal(number)
    output = finish(process, -9 if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in output
    assert not Path("run/result.json").exists()
    printed = shlex.split(output.splitlines()[-1])[1:] if number != signal.SIGKILL else None
    assert main(printed or flags(config, "run", "--ckpt_path", "last")) == 0
    assert fit(config, "whole", "--seed_everything", "3") == 0
    assert same_files("run", "whole")


def test_the_time_limit_stops_with_status_3_and_starts_afresh_on_resumption(capsys):
    config = write_config(time=TIME, **CHEAP_PAPER)
    assert fit(config, "run", "--trainer.max_time", "00:00:00:00") == 3
    assert "--ckpt_path last" in capsys.readouterr().err
    assert fit(config, "run", "--trainer.max_time", "00:01:00:00", "--ckpt_path", "last") == 0
    assert len(rows()) == 7


@pytest.mark.slow
def test_an_extended_run_equals_one_that_was_long_from_the_start():
    solve(ring(), folder="whole", time=TIME, **CHEAP_SAMPLED)
    solve(ring(), time={**TIME, "end": 0.15}, **CHEAP_SAMPLED)
    for _ in range(2):
        solve(ring(), resume="last", time=TIME, **CHEAP_SAMPLED)
        assert same_files("run", "whole")


@pytest.mark.parametrize(
    ("system", "changes", "message"),
    [
        (
            ring(jumps=[{"op": "-", "rate": 2}]),
            {},
            "system.jumps[0].rate: the checkpoint has 1.0, but the config has 2.0",
        ),
        (ring(4), {}, "system.lattice.shape[0]"),
        (ring(), {"time": {"end": 0.01}}, "time.end"),
        (ring(), {"network": {"width": 24}}, "network.width"),
        (ring(), {"observables": [{"name": "e", "energy": True}]}, "observables"),
        (ring(), {"resume": None}, "would overwrite"),
        (ring(), {"resume": "run/checkpoints/step-000001.ckpt"}, "would overwrite"),
    ],
)
def test_a_change_that_would_spoil_a_run_is_refused(system, changes, message):
    settings = {"time": {"end": 0.1, "step": 0.05}, **CHEAP}
    solve(ring(), **settings)
    before = {path: path.read_bytes() for path in Path("run").rglob("*.*") if path.name != ".lock"}
    with pytest.raises(InputError, match=re.escape(message)):
        solve(system, **{"resume": "last", **settings, **changes})
    assert all(path.read_bytes() == data for path, data in before.items())


def test_another_python_function_is_other_physics():
    def driven(function):
        return ring(hamiltonian=[{"op": "X", "strength": 1, "envelope": function}])

    solve(driven(np.cos), time={**TIME, "end": 0.1}, **CHEAP)
    with pytest.raises(InputError, match="envelope"):
        solve(driven(np.sin), resume="last", time=TIME, **CHEAP)
    result = solve(driven(np.cos), resume="last", time=TIME, **CHEAP)
    energy = result.state().measure([Observable(name="e", energy=True)])["e"].value
    assert energy == pytest.approx(3 * np.cos(0.3) * result.values["sx"][-1])


def test_two_runs_cannot_share_a_folder():
    first = folder.RunFolder("run")
    first.lock.acquire()
    with pytest.raises(InputError, match="another run"):
        solve(ring(), resume="last", time=TIME)
    first.lock.release()


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-100], lambda data: data[:9000] + b"?" * 9 + data[9009:]]
)
def test_a_damaged_checkpoint_falls_back_on_the_one_before(damage, caplog):
    solve(ring(), time=TIME, **CHEAP)
    shutil.copytree("run", "whole")
    older, newest = folder.RunFolder("run").steps()
    newest.write_bytes(damage(newest.read_bytes()))
    Path("run/observables.csv").unlink()
    solve(ring(), resume="last", time=TIME, **CHEAP)
    assert "falling back" in caplog.text
    assert same_files("run", "whole")
    older.write_bytes(b"")
    newest.write_bytes(b"")
    with pytest.raises(InputError, match="damaged"):
        solve(ring(), resume="last", time=TIME, **CHEAP)


def test_a_disk_that_takes_no_more_gives_a_message_and_loses_nothing(capsys):
    config = write_config(time=TIME, **CHEAP)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert fit(config, "run", "--trainer.max_epochs", "3") == 3
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        status = fit(config, "run", "--ckpt_path", "last")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1
    assert "cannot write" in capsys.readouterr().err
    assert fit(config, "run", "--ckpt_path", "last") == fit(config, "whole") == 0
    assert same_files("run", "whole")


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("made",)


def test_a_checkpoint_cannot_run_or_import_anything(capsys):
    config = write_config(time=TIME, **CHEAP)
    assert fit(config, "first", "--trainer.max_epochs", "2") == 3
    saved = torch.load("first/checkpoints/step-000001.ckpt", weights_only=True)
    torch.save({**saved, "extra": MakesAFolder()}, "pickled.ckpt")
    assert fit(config, "run", "--ckpt_path", "pickled.ckpt") == 2
    assert not Path("made").exists()
    torch.save({**saved, "hyper_parameters": {"_class_path": "no_such_module.Model"}}, "named.ckpt")
    assert fit(config, "run", "--ckpt_path", "named.ckpt") == 0
    assert "no_such_module" not in capsys.readouterr().err
    saved["state_dict"]["state.network.seen"][1, 0] = -(10**9)
    torch.save(saved, "miswired.ckpt")
    assert fit(config, "third", "--ckpt_path", "miswired.ckpt") == 2


@pytest.mark.slow
def test_files_stay_bounded_and_a_long_table_still_resumes(monkeypatch):
    monkeypatch.setattr(journal, "_TAIL_BYTES", 500)
    settings = {
        "time": {"end": 0.4, "step": 0.01},
        "network": {"width": 8},
        "solver": {"iterations": 1},
    }
    with pytest.raises(LimitReached):
        run_of(ring(2), trainer={"max_epochs": 12}, **settings).fit()
    early = folder.RunFolder("run").steps()[-1].stat().st_size
    solve(ring(2), resume="last", **settings)
    solve(ring(2), folder="whole", **settings)
    assert same_files("run", "whole")
    before, last = (path.stat().st_size for path in folder.RunFolder("run").steps())
    warnings = sum(map(len, Result.load("run").warnings))  # Only the last one holds them.
    assert [before, last - warnings] == pytest.approx([early] * 2, abs=128)


def test_a_pulse_that_a_finished_run_has_missed_is_not_passed_off_as_solved():
    pulse = {"op": "X", "strength": 1e8, "envelope": lambda t: 0.03 < t < 0.03 + 1e-8}
    atom = ring(1, hamiltonian=[pulse])
    first = solve(atom, time={"end": 0.1, "step": 0.1}, **CHEAP)
    assert any("a pulse may have been missed" in text for text in first.warnings)
    with pytest.raises(InputError, match=r"missed the pulse at time 0\.03"):
        run_of(atom, resume="last", time={"end": 0.1, "outputs": [0.03, 0.1]}, **CHEAP)


def test_a_finished_run_keeps_the_settings_that_it_was_computed_with(capsys):
    config = write_config(time={"end": 0.05, "step": 0.05}, accuracy=0.1, companion=False, **CHEAP)
    assert fit(config) == 0
    shutil.copytree("run", "before")
    changes = ["--accuracy", "16", "--companion", "true", "--solver.iterations", "99"]
    assert fit(config, "run", "--ckpt_path", "last", *changes) == 0
    assert "accuracy: the checkpoint has 0.1, but the config has 16" in capsys.readouterr().err
    assert same_files("run", "before")
    written = yaml.safe_load(Path("run/config.yaml").read_text())
    assert (written["accuracy"], written["solver"]["iterations"]) == (0.1, 8)
    assert fit(config, "run", "--ckpt_path", "last", *changes, "--tolerance", "0.1") == 2
    assert "no companion" in capsys.readouterr().err


def test_a_tolerance_that_a_finished_run_misses_is_sought_with_the_new_settings():
    atom, time = ring(1, hamiltonian=[]), {"end": 0.05, "step": 0.05}
    solve(atom, time=time, accuracy=0.1, solver={"iterations": 1})
    result = solve(atom, resume="last", time=time, accuracy=2, tolerance=1e-9, max_accuracy=2)
    assert list(folder.RunFolder("run").shelved()) == [0.1]
    assert result.summary["accuracy"] == 2
    assert TimeStep.load_from_checkpoint("run").config.solver.iterations is None


@pytest.mark.parametrize("resume", ["last", "run", "file"])
def test_a_resumed_run_reads_its_checkpoint_once_and_builds_its_equation_once(resume, monkeypatch):
    solve(ring(), time={**TIME, "end": 0.05}, **CHEAP_SAMPLED)
    calls, load, build = [], torch.load, Generator.__init__
    monkeypatch.setattr(torch, "load", lambda *a, **k: calls.append("read") or load(*a, **k))
    monkeypatch.setattr(Generator, "__init__", lambda *a: calls.append("build") or build(*a))
    source = folder.RunFolder("run").steps()[-1] if resume == "file" else resume
    result = solve(ring(), resume=source, time={**TIME, "end": 0.1}, **CHEAP_SAMPLED)
    assert (calls, result.times[-1]) == (["read", "build"], 0.1)


def test_a_run_in_several_parts_remembers_its_least_settings():
    atom = ring(1, hamiltonian=[])
    solve(atom, time={**TIME, "end": 0.05}, accuracy=0.1, companion=False, **CHEAP)
    result = solve(atom, resume="last", time={**TIME, "end": 0.1}, accuracy=4, **CHEAP)
    assert (result.summary["accuracy"], result.summary["companion"]) == (0.1, False)
    module = TimeStep.load_from_checkpoint("run")
    assert (module.config.accuracy, module.config.companion) == (4, True)
    provenance = module.simulation.provenance
    assert (provenance.least_accuracy, provenance.had_companion) == (0.1, False)
