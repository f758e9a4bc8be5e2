"""Real gloo processes on this machine."""

import os
import runpy
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from support.oracle import miss, qutip_model
from support.running import (
    ROOT,
    finish,
    fit,
    flags,
    launch,
    rows,
    wait_for_rows,
    write_config,
)
from support.systems import CHEAP_SAMPLED, ring

from lightning_oqs import Result

DDP = ["--trainer.devices", "2", "--trainer.strategy", "ddp"]
SCRIPT = Path(__file__).with_name("two_ranks.py")


def torchrun(processes=2):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [
        "-m",
        "torch.distributed.run",
        f"--nproc-per-node={processes}",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]


def alive(pid):
    stat = Path(f"/proc/{pid}/stat")
    return stat.exists() and stat.read_text().split()[2] != "Z"


def test_two_ranks_make_the_update_that_one_makes_on_the_joined_batch():
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "tests")}
    subprocess.run([sys.executable, *torchrun(), SCRIPT], check=True, timeout=200, env=environment)
    alone = runpy.run_path(str(SCRIPT))["updates"](0)
    for one, first, second in zip(
        alone, torch.load("rank0.pt"), torch.load("rank1.pt"), strict=True
    ):
        assert torch.equal(first["change"], second["change"])
        assert first["report"] == second["report"]
        assert (first["change"] - one["change"]).norm() < 2e-3 * one["change"].norm()
        assert 2 * len(first["drawn"]) == len(one["drawn"])
        assert not torch.equal(first["drawn"], second["drawn"])


def test_three_ranks_get_one_mean_whether_or_not_they_share_a_machine():
    script = SCRIPT.with_name("local_sums.py")
    subprocess.run([sys.executable, *torchrun(3), script], check=True, timeout=200)
    arrays = runpy.run_path(str(script))["arrays"]
    means = [sum(parts) / 3 for parts in zip(*map(arrays, range(3)), strict=True)]
    for rank in range(3):
        (first, local), (second, gloo) = torch.load(f"rank{rank}.pt")
        assert (first, second) == (True, False)
        assert all(map(torch.equal, local, means))
        torch.testing.assert_close(gloo, means)


def test_a_run_passes_from_two_ranks_to_one_and_back():
    solver = {"path": "sampled", "samples": 600, "iterations": 40, "measurement_samples": 20_000}
    config = write_config(time={"end": 0.1, "step": 0.05}, solver=solver)
    finish(launch(["fit", "--config", config, "--trainer.logger", "false", *DDP]))
    (folder,) = map(str, Path("checkpoints").iterdir())
    assert fit(config, folder, "--ckpt_path", "last", "--time.end", "0.15") == 0
    finish(launch(flags(config, folder, "--ckpt_path", "last", "--time.end", "0.2"), torchrun()))
    result = Result.load(folder)
    assert result.times.tolist() == [0, 0.05, 0.1, 0.15, 0.2]
    assert miss(result, *qutip_model(ring())) < 0.01
    errors = result.errors["sx"]
    assert errors[2] < errors[3] < errors[4] < 1.4 * errors[3]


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
