"""A network and a step solver from one file outside the package, named in a config."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import plugins
from support.margins import SEED
from support.oracle import assert_follows
from support.running import (
    fit,
    flags,
    run_of,
    same_files,
    solve,
    write_config,
)
from support.systems import ring

from lightning_oqs import InputError, Result, State, TimeStep

SYSTEM = ring(initial="+x")
SHORT = {"end": 0.2, "outputs": [0.2]}
SIDE_EFFECT = 'open("imported", "w").close()\n'


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.no_kernel
@pytest.mark.parametrize("path", ["table", "sampled"])
def test_an_outside_network_follows_qutip(path):
    network = {"kind": "support.plugins.Recurrent", "width": 16}
    solver = {"path": path, "iterations": 60, "measurement_samples": 20_000}
    config = write_config(system=SYSTEM, time=SHORT, network=network, solver=solver)
    assert fit(config, "run", "--seed_everything", str(SEED)) == 0
    result = Result.load("run")
    assert_follows(result, SYSTEM, 0.02)
    assert isinstance(TimeStep.load_from_checkpoint("run").state.network, plugins.Recurrent)
    assert result.state().measure()["sx"].value == pytest.approx(result.values["sx"][-1], abs=0.02)


@pytest.mark.slow
@pytest.mark.statistical
def test_an_outside_solver_follows_qutip_with_its_own_optimiser_povm_and_steps():
    solver = {"method": "support.plugins.Euler", "iterations": 30}
    run = run_of(SYSTEM, time=SHORT, network={"width": 16}, solver=solver)
    result = run.fit()
    assert_follows(result, SYSTEM, 0.025)
    assert type(run.trainer.optimizers[0]) is torch.optim.Adam
    assert run.module.problem.povm.name == "blurred"
    fastest = run.module.problem.generator.fastest_frequency(0)
    assert max(result.times[1:] - result.times[:-1]) * fastest <= 0.14


def test_classes_can_be_passed_as_they_are_and_their_runs_resume():
    settings = {
        "network": {"kind": plugins.Recurrent, "width": 8},
        "solver": {"method": plugins.Euler, "iterations": 3},
    }
    solve(ring(), folder="whole", time={"end": 0.04, "step": 0.01}, **settings)
    solve(ring(), time={"end": 0.02, "step": 0.01}, **settings)
    solve(ring(), resume="last", time={"end": 0.04, "step": 0.01}, **settings)
    assert same_files("run", "whole")


@pytest.fixture
def stored_with_outsiders():
    """A run of the installed command, whose one extra file lies in the current folder."""
    Path("mine.py").write_text(Path(plugins.__file__).read_text() + SIDE_EFFECT)
    outside = {"network": {"kind": "mine.Recurrent"}, "solver": {"method": "mine.Euler"}}
    config = write_config(time={"end": 0.01, "step": 0.01}, **outside)
    command = shutil.which("lightning-oqs", path=Path(sys.executable).parent)
    subprocess.run([command, *flags(config)], check=True, timeout=200)
    Path("imported").unlink()
    yield
    sys.modules.pop("mine", None)


@pytest.mark.slow
def test_a_checkpoint_never_imports_what_it_names(stored_with_outsiders, monkeypatch, capsys):
    monkeypatch.syspath_prepend(".")
    with pytest.raises(InputError, match=r"network\.kind: .*`import mine` first"):
        State.load("run")
    with pytest.raises(InputError, match=r"solver\.method: .*`import mine` first"):
        TimeStep.load_from_checkpoint("run")
    quench = write_config("quench.yaml", system=ring(initial={"checkpoint": "run"}), time=SHORT)
    assert fit(quench, "quench") == fit("quench.yaml", "other", "--ckpt_path", "run") == 2
    assert "`import mine` first" in capsys.readouterr().err
    assert not Path("imported").exists()
    __import__("mine")
    assert Path("imported").exists()
    assert State.load("run").time == TimeStep.load_from_checkpoint("run").progress.time == 0.01


@pytest.mark.parametrize(
    ("key", "name", "message"),
    [
        ("network.kind", "latice", "did you mean `lattice`"),
        ("solver.method", "euler", "module.Class"),
        ("network.kind", "no_such_module.Net", "cannot import `no_such_module`"),
        ("network.kind", "support.plugins.Euler", "no subclass of lightning_oqs.extend.Network"),
        ("solver.method", "support.plugins.Missing", "no subclass"),
        ("solver.method", "my/file.py", "names no class"),
    ],
)
def test_a_wrong_name_is_refused_before_any_work(key, name, message, capsys):
    assert fit(write_config(time=SHORT), "run", f"--{key}", name) == 2
    error = capsys.readouterr().err
    assert f"{key}: " in error
    assert message in error
    assert not Path("run").exists()
