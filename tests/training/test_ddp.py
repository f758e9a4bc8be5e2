"""Real gloo processes on this machine, in torch's own DDP."""

import json
import os
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import qutip
import torch
from support.levels import bosons, embed, qutip_model
from support.margins import SEED, below
from support.oracle import assert_follows
from support.running import (
    environment,
    finish,
    fit,
    flags,
    free_port,
    launch,
    rows,
    same_files,
    wait_for_rows,
    write_config,
)
from support.systems import CHEAP_SAMPLED, ring

from lightning_oqs import Result

pytestmark = pytest.mark.slow

DDP = ["--trainer.devices", "2", "--trainer.strategy", "ddp"]
SCRIPT = Path(__file__).with_name("two_ranks.py")


def torchrun():
    address = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    return ["-m", "torch.distributed.run", "--nproc-per-node=2", *address]


def alive(pid):
    stat = Path(f"/proc/{pid}/stat")
    return stat.exists() and stat.read_text().split()[2] != "Z"


def test_two_ranks_get_the_gradients_that_one_gets_on_the_joined_batches(monkeypatch):
    subprocess.run(
        [sys.executable, *torchrun(), SCRIPT], check=True, timeout=200, env=environment()
    )
    script = runpy.run_path(str(SCRIPT))
    script["share_fixed_samples"](monkeypatch.setattr)
    found = script["gradients"](1), torch.load("rank0.pt"), torch.load("rank1.pt")
    for one, first, second in zip(*found, strict=True):
        assert torch.equal(first, second)
        assert (first - one).norm() < 2e-3 * one.norm()


def test_ranks_draw_their_own_samples_and_stay_equal_though_they_round_differently():
    config = write_config(time={"end": 0.1, "step": 0.05}, **CHEAP_SAMPLED)
    watch = ["--trainer.callbacks", "support.callbacks.SaveReplica"]
    output = finish(launch(flags(config, "run", *DDP, *watch), env=environment()))
    first, second = torch.load("rank0.pt"), torch.load("rank1.pt")
    assert first["wrapper"] == "DistributedDataParallel"
    assert "with 2 ranks" in output
    assert len(first["samples"][0]) == 96 / 2
    assert not any(map(torch.equal, first["samples"], second["samples"]))
    for kind in ("gradients", "weights"):
        assert torch.equal(torch.stack(first[kind]), torch.stack(second[kind]))


def test_a_run_on_two_ranks_stops_early_and_resumes_digit_for_digit():
    operations = [
        {"time": 0.1, "rotate": "X", "angle": 1},
        {"time": 0.15, "kraus": "N", "sites": 1, "postselect": True},
    ]
    system = ring(operations=operations)
    config = write_config(system=system, time={"end": 0.2, "step": 0.05}, **CHEAP_SAMPLED)
    stop = {"class_path": "EarlyStopping", "init_args": {"monitor": "time", "patience": 2}}
    finish(launch(flags(config, "run", *DDP, "--trainer.callbacks", json.dumps(stop))), 3)
    assert len(rows()) == 3
    finish(launch(flags(config, "run", *DDP, "--ckpt_path", "last")))
    finish(launch(flags(config, "whole", *DDP)))
    assert same_files("run", "whole")


@pytest.mark.statistical
def test_two_ranks_follow_qutip_and_pool_their_measurements():
    system, time = ring(initial="+x"), {"end": 0.2, "step": 0.05}
    solver = {"path": "sampled", "samples": 1500, "iterations": 40, "measurement_samples": 100_000}
    watch = [{"name": "s", "structure_factor": "YY", "k": 0}, {"name": "p", "purity": [0, 2]}]
    config = write_config(system=system, time=time, solver=solver, observables=watch)
    finish(launch(flags(config, "run", *DDP, "--seed_everything", str(SEED))))
    result = Result.load("run")
    assert_follows(result, system, 0.01)
    alone = result.state().measure(samples=100_000)["sx"].error
    below(abs(result.errors["sx"][-1] / alone - 1), 0.2, "pooled")
    summed = result.state().measure(watch)
    for name in ("s_0", "p"):
        below(abs(result.values[name][-1] - summed[name].value), 0.01, name)


@pytest.mark.statistical
def test_two_ranks_follow_qutip_on_sites_of_mixed_dimensions():
    system = bosons([2], site=[{"boson": 3}, {"boson": 2}], initial={"level": 1})
    settings = {"time": {"end": 0.1, "step": 0.05}, "solver": {"path": "sampled"}}
    finish(
        launch(
            flags(
                write_config(system=system, **settings), "run", *DDP, "--seed_everything", str(SEED)
            )
        )
    )
    hamiltonian, jumps, rho = qutip_model(system)
    top = qutip.mesolve(hamiltonian, rho, [0, 0.1], jumps, e_ops=embed(system, "|2><2|", [0]))
    below(abs(Result.load("run").final["level_2"].value / top.expect[0][-1] - 1), 0.2)


def test_a_run_passes_from_two_ranks_to_one_and_back():
    config = write_config(time={"end": 0.1, "step": 0.05}, **CHEAP_SAMPLED)
    finish(launch(["fit", "--config", config, "--trainer.logger", "false", *DDP]))
    (folder,) = map(str, Path("checkpoints").iterdir())
    assert fit(config, folder, "--ckpt_path", "last", "--time.end", "0.15") == 0
    finish(launch(flags(config, folder, "--ckpt_path", "last", "--time.end", "0.2"), torchrun()))
    result = Result.load(folder)
    assert result.times.tolist() == [0, 0.05, 0.1, 0.15, 0.2]
    assert (result.values["sz"][1:] < result.values["sz"][:-1]).all()


def test_two_ranks_raise_the_accuracy_together():
    settings = {"tolerance": 1e-4, "max_accuracy": 2, **CHEAP_SAMPLED}
    finish(launch(flags(write_config(time={"end": 0.1, "step": 0.05}, **settings), "run", *DDP)))
    assert Result.load("run").summary["accuracy"] == 2
    assert len(rows("run/attempts/accuracy=1.0")) < len(rows()) == 3


def test_the_stages_of_a_steady_state_run_on_two_ranks():
    steady = {"method": "variational_evolution", "iterations": 10, "max_steps": 2}
    config = write_config(
        task="steady_state", steady=steady, solver={"samples": 200, "iterations": 5}
    )
    finish(launch(flags(config, "run", *DDP)))
    assert [row["stage"] for row in rows()] == ["0", "1", "2", "2"]


@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc")
@pytest.mark.parametrize(
    ("victim", "number"), [(0, signal.SIGKILL), (1, signal.SIGKILL), (0, signal.SIGTERM)]
)
def test_when_one_rank_ends_the_other_does(victim, number):
    process = launch(
        flags(write_config(time={"end": 100, "step": 0.01}, **CHEAP_SAMPLED), "run", *DDP)
    )
    wait_for_rows(process, 3)
    pids = [process.pid, int(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text())]
    os.kill(pids[victim], number)
    output = process.communicate(timeout=60)[0]
    time.sleep(0.5)
    assert process.returncode != 0
    assert not any(map(alive, pids))
    assert number != signal.SIGTERM or "--ckpt_path last" in output
