"""SLURM through its variables, with real processes as its tasks and a stand-in for scontrol."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from pytorch_lightning import Callback, Trainer
from support.running import (
    QUIET,
    environment,
    finish,
    fit,
    flags,
    free_port,
    launch,
    rows,
    same_files,
    solve,
    wait_for_rows,
    write_config,
)
from support.systems import CHEAP_SAMPLED, ring

from lightning_oqs import Config, TimeStep
from lightning_oqs.errors import StopRequested
from lightning_oqs.training import cluster

pytestmark = pytest.mark.slow

SHORT = {"time": {"end": 0.1, "step": 0.05}, **CHEAP_SAMPLED}
LONG = {"time": {"end": 1.0, "step": 0.02}, **CHEAP_SAMPLED}


def variables(rank=0, nodes=1, per_node=1, **more):
    return {
        "SLURM_JOB_ID": "4711",
        "SLURM_JOB_NAME": "job",
        "SLURM_NODELIST": "127.0.0.1",
        "SLURM_NNODES": str(nodes),
        "SLURM_NTASKS": str(nodes * per_node),
        "SLURM_NTASKS_PER_NODE": str(per_node),
        "SLURM_PROCID": str(rank),
        "SLURM_NODEID": str(rank // per_node),
        "SLURM_LOCALID": str(rank % per_node),
        **more,
    }


@pytest.fixture(autouse=True)
def scontrol(monkeypatch):
    """The calls so far."""
    script = Path("bin/scontrol").resolve()
    script.parent.mkdir()
    script.write_text(f'#!/bin/sh\necho "$@" >> "{script}.calls"\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", f"{script.parent}{os.pathsep}{os.environ['PATH']}")
    calls = script.with_suffix(".calls")
    return lambda: calls.read_text().splitlines() if calls.exists() else []


@pytest.fixture
def srun():
    """Starts one task for each list of arguments, and leaves none behind."""
    tasks = []

    def start(*arguments, nodes=1):
        port, per_node = free_port(), len(arguments) // nodes
        for rank, own in enumerate(arguments):
            env = environment(**variables(rank, nodes, per_node), MASTER_PORT=port)
            tasks.append(launch(own, env=env))
        return tasks[-len(arguments) :]

    yield start
    for task in tasks:
        task.kill()


@pytest.fixture
def in_job(monkeypatch):
    def enter(**changes):
        for name, value in variables(**changes).items():
            monkeypatch.setenv(name, value)

    return enter


class Signal(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == 10:
            signal.raise_signal(signal.SIGUSR1)


def test_the_tasks_of_two_nodes_join_and_their_highest_status_is_the_runs(srun):
    command = flags(write_config(**SHORT), "run", "--trainer.max_epochs", "2")
    first, second = srun(command, command, nodes=2)
    assert "with 2 ranks" in finish(first, 3)
    finish(second, 0)
    assert len(rows()) == 2


def test_sigusr1_requeues_the_job_once_and_the_same_command_goes_on(srun, scontrol):
    command = flags(write_config(**LONG))
    tasks = srun(command, command)
    wait_for_rows(tasks[0], 3)
    for task in tasks:
        task.send_signal(signal.SIGUSR1)
    assert "Requeued job 4711" in finish(tasks[0], 128 + signal.SIGUSR1)
    tasks[1].communicate(timeout=60)
    assert scontrol() == ["requeue 4711"]
    before = rows()[:2]
    for task in srun(command, command):
        finish(task)
    assert rows()[:2] == before
    assert len(rows()) == 51
    assert not list(Path("run").glob("hpc*"))


def test_an_array_task_in_an_own_trainer_is_requeued_and_resumes_digit_for_digit(in_job, scontrol):
    def fit_with(*callbacks, folder="run"):
        options = {**QUIET, "max_epochs": -1, "enable_checkpointing": False}
        trainer = Trainer(**options, callbacks=list(callbacks), default_root_dir=folder)
        trainer.fit(TimeStep(Config(system=ring(), **SHORT)))

    in_job(SLURM_ARRAY_JOB_ID="4700", SLURM_ARRAY_TASK_ID="11")
    with pytest.raises(StopRequested):
        fit_with(Signal())
    assert scontrol() == ["requeue 4700_11"]
    fit_with()
    fit_with(folder="whole")
    assert same_files("run", "whole")


def test_nothing_is_requeued_outside_slurm_or_without_a_named_folder(in_job, scontrol, caplog):
    with pytest.raises(StopRequested):
        solve(ring(), trainer={"callbacks": [Signal()]}, **SHORT)
    in_job()
    with pytest.raises(StopRequested):
        solve(ring(), folder=None, trainer={"callbacks": [Signal()]}, **SHORT)
    assert not scontrol()
    assert "not requeued" in caplog.text


def test_a_refusal_by_scontrol_is_reported(in_job, caplog):
    Path("bin/scontrol").write_text("#!/bin/sh\nexit 1\n")
    in_job()
    cluster.requeue()
    assert "did not requeue job 4711" in caplog.text


def test_a_jobs_script_is_one_process_however_many_tasks_the_job_has(in_job, capsys):
    in_job(per_node=4, ENVIRONMENT="BATCH")
    assert fit(write_config(**SHORT)) == 0
    assert fit("case.yaml", "other", "--trainer.devices", "4") == 2
    assert "with srun" in capsys.readouterr().err


def test_devices_that_are_not_the_tasks_are_refused_by_every_task(srun):
    command = flags(write_config(**SHORT), "run", "--trainer.devices", "1")
    for task in srun(command, command):
        assert "trainer.devices: 1 on 1 node(s)" in finish(task, 2)


@pytest.mark.parametrize("failing", [0, 1])
def test_a_task_that_fails_before_they_meet_ends_the_other(failing, srun):
    commands = [flags(write_config(**SHORT)) for _ in range(2)]
    commands[failing] += ["--ckpt_path", "missing.ckpt"]
    commands[1 - failing] += ["--trainer.callbacks", "support.callbacks.Impatient"]
    tasks = srun(*commands)
    finish(tasks[failing], 2)
    output = tasks[1 - failing].communicate(timeout=120)[0]
    assert tasks[1 - failing].returncode == 1
    assert "another rank has ended" in output


STILL_CALLING = """
import contextlib, datetime, torch
from lightning_oqs.training import watchdog

def keep_trying(self):
    for _ in range(75):
        with contextlib.suppress(RuntimeError):
            torch.distributed.HashStore().wait(["nobody"], datetime.timedelta(seconds=0.02))

watchdog.GRACE, watchdog.Watchdog._announce = -5, keep_trying
watchdog._listens = lambda meeting: False
watchdog.WATCHDOG.start(watchdog.Meeting("127.0.0.1", 0, 1, 2))
watchdog.WATCHDOG.fail()
raise SystemExit(2)
"""


def test_a_task_that_still_calls_for_a_dead_peer_exits_with_its_own_status():
    assert subprocess.run([sys.executable, "-c", STILL_CALLING], check=False).returncode == 2


@pytest.mark.parametrize(("failing", "killed"), [(1, False), (1, True), (0, True)])
def test_a_failure_ends_a_task_that_waits_as_in_nccl(failing, killed, srun):
    options = {"failing": failing, "killed": killed}
    hang = json.dumps({"class_path": "support.callbacks.HangAsNccl", "init_args": options})
    command = flags(write_config(**LONG), "run", "--trainer.callbacks", hang)
    tasks = srun(command, command)
    finish(tasks[failing], -signal.SIGKILL if killed else 1)
    assert "another rank has ended" in finish(tasks[1 - failing], 1)
