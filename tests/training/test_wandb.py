"""Real W&B runs: offline ones read back from their files, and online ones against a stand-in."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import wandb
from matplotlib.image import imread
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import WandbLogger
from support.running import (
    rows,
    solve,
    write_config,
)
from support.systems import CHEAP, plane, ring
from support.wandb_files import as_dict, logged, stored
from support.wandb_server import KEY, Server

from lightning_oqs import Config, Result, sweep
from lightning_oqs.cli.dashboard import workspace
from lightning_oqs.cli.main import main
from lightning_oqs.storage.folder import RunFolder
from lightning_oqs.training.callbacks import pictures
from lightning_oqs.training.private_api import has_wandb_login

SHORT = {"time": {"end": 0.1, "step": 0.05}, **CHEAP}
RUN = ["fit", "--config", "case.yaml", "--trainer.default_root_dir", "run"]
LONGER = ["--ckpt_path", "last", "--time.end", "0.2"]


@pytest.fixture(autouse=True)
def _fresh_wandb(monkeypatch):
    """W&B reads its environment once, and looks for logins and caches in the home folder."""
    monkeypatch.setenv("HOME", str(Path.cwd()))
    monkeypatch.delenv("NETRC", raising=False)
    write_config(**SHORT)
    yield
    wandb.teardown()


@pytest.fixture
def server(monkeypatch):
    server = Server()
    for name, value in {"MODE": "online", "BASE_URL": server.url, "API_KEY": KEY}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    yield server
    wandb.teardown()
    server.shutdown()
    server.server_close()


def curve(table, name):
    return [(float(row["time"]), float(row[name])) for row in table]


def sync(*arguments):
    wandb.teardown()
    subprocess.run([sys.executable, "-m", "wandb", "sync", *arguments], check=True, timeout=100)


@pytest.mark.slow
def test_a_run_and_its_resumption_are_stored_as_one_that_fills_the_dashboard():
    assert main([*RUN, "--trainer.log_every_n_steps", "1"]) == 0
    assert main([*RUN, *LONGER, "--exact", "true", "--trainer.log_every_n_steps", "1"]) == 0
    assert len({run.run_id for run in stored("run")}) == 1
    for name in ("sz", "sz_err", "loss"):
        assert curve(logged(name), name) == curve(rows(), name)
    errors = Result.load("run").total_errors["sz"]
    assert [row["errors/sz"] for row in logged("errors/sz")] == errors.tolist()
    assert [row["step"] for row in logged("sz")] == [0, 1, 2, 3, 4]
    assert [row["iteration"] for row in logged("fit_loss")] == list(range(32))
    assert [row["time"] for row in logged("sz_exact")] == [0, 0.05, 0.1, 0.15, 0.2]
    settings = {k: v for config in stored("config") for k, v in as_dict(config.update).items()}
    assert settings["system"]["initial"] == "+z"
    summaries = [as_dict(summary.update) for summary in stored("summary")]
    final = json.loads(Path("run/result.json").read_text())["observables"]
    assert [one["result"] for one in summaries if "result" in one][-1]["observables"] == final
    axes = {metric.name: metric.step_metric for metric in stored("metric")}
    for section in workspace("team", "project", []).sections:
        for panel in section.panels:
            if section.name != "Pictures":
                assert all(logged(name) and axes[name] == panel.x for name in panel.y)
    for edge, sign in (("lower/sz", -1), ("upper/sz", 1)):
        band = [
            (float(row["time"]), float(row["sz"]) + sign * e)
            for row, e in zip(rows(), errors, strict=True)
        ]
        assert curve(logged(edge), edge) == band


@pytest.mark.slow
def test_the_dashboards_pictures_come_during_a_run_and_at_its_end(monkeypatch):
    monkeypatch.setattr(pictures, "_LEAST_PAUSE", 0)
    each = [{"name": "z", "op": "Z", "each": True}]
    scan = plane(2, 2, parameters={"g": {"range": [0.5, 1]}}, jumps={"op": "-", "rate": "g"})
    solve(scan, trainer={"logger": True}, observables=each, **SHORT)
    (section,) = (
        one for one in workspace("team", "project", []).sections if one.name == "Pictures"
    )
    history = [as_dict(record.item) for record in stored("history")]
    for (key,) in (panel.media_keys for panel in section.panels):
        rows_with = [row for row in history if any(name.startswith(key) for name in row)]
        assert len(rows_with) == 1 if key == "pictures/system" else len(rows_with) >= 2
        names = [*rows_with[-1].get(f"{key}.filenames", []), rows_with[-1].get(f"{key}.path")]
        (file,) = Path("run/wandb").glob(f"offline-*/files/{names[0]}")
        assert imread(file).std() > 0.05
    assert not logged("lower/z_0")


@pytest.mark.slow
def test_online_a_limit_is_no_failure_and_a_resumption_goes_on_in_the_same_run(server):
    assert main([*RUN, "--trainer.max_epochs", "2"]) == 3
    assert main([*RUN, *LONGER]) == 0
    (run_id,) = server.runs
    assert curve(server.rows(run_id, "sz"), "sz") == curve(rows(), "sz")
    assert server.exit_codes[run_id] == [0, 0]
    assert not list(Path("run/wandb").glob("offline-*"))


def test_a_run_that_fails_is_reported_as_failed(server):
    assert main([*RUN, "--solver.learning_rate", "1e6"]) == 1
    assert list(server.exit_codes.values()) == [[1]]


@pytest.mark.slow
def test_a_branch_is_a_run_of_its_own_also_when_it_is_resumed():
    assert main(RUN) == 0
    branch = [*RUN[:-1], "branch"]
    assert main([*branch, "--ckpt_path", "run", "--time.end", "0.15"]) == 0
    assert main([*branch, *LONGER]) == 0
    (parent,), (own,) = ({run.run_id for run in stored("run", f)} for f in ("run", "branch"))
    assert parent != own


@pytest.mark.slow
def test_the_environment_names_the_run_and_a_resumption_keeps_the_id(server, monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "mine")
    monkeypatch.setenv("WANDB_NAME", "my name")
    assert main(RUN) == 0
    assert server.runs["mine"]["displayName"] == "my name"
    monkeypatch.delenv("WANDB_RUN_ID")
    wandb.teardown()
    assert main([*RUN, *LONGER]) == 0
    assert list(server.runs) == ["mine"]


@pytest.mark.slow
def test_without_a_login_it_logs_offline_and_sync_joins_the_parts(server, monkeypatch, caplog):
    monkeypatch.delenv("WANDB_API_KEY")
    assert main(RUN) == 0
    assert caplog.text.count("no W&B login") == 1
    assert main([*RUN, *LONGER]) == 0
    assert not server.runs
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    sync(*shlex.split(caplog.text.split("`")[1])[2:])
    (run_id,) = server.runs
    found = server.rows(run_id, "sz")
    assert curve(found, "sz") == curve(rows(), "sz")
    assert [row["_step"] for row in found] == sorted({row["_step"] for row in found})


@pytest.mark.parametrize(
    ("name", "mode", "host", "url"),
    [
        (".netrc", 0o644, "127.0.0.1:1", "http://127.0.0.1:1"),
        ("_netrc", 0o600, "127.0.0.1:1", "http://127.0.0.1:1"),
        (".netrc", 0o600, "api.wandb.ai", wandb.Settings().base_url),
    ],
)
def test_every_login_that_wandb_accepts_is_found(name, mode, host, url):
    """This only reads files."""
    assert not has_wandb_login(url)
    Path(name).write_text(f"machine {host}\n  login user\n  password {KEY}\n")
    Path(name).chmod(mode)
    assert has_wandb_login(url)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [{"status": 503}, {"refuses_runs": True}], ids=str)
def test_a_server_that_takes_no_run_stops_nothing(fault, server, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "2")
    vars(server).update(fault)
    assert main(RUN) == 0
    assert "logs offline" in caplog.text
    assert len(logged("sz")) == len(rows()) == 3
    assert {run.run_id for run in stored("run")} == {RunFolder("run").run_id()}


def test_a_refused_run_ends_no_run_of_the_callers(server):
    own = wandb.init(mode="offline", dir="own", reinit="create_new")
    server.refuses_runs = True
    assert main(RUN) == 0
    own.log({"mine": 1})
    own.finish()
    assert len(logged("sz")) == 3
    assert logged("mine", "own")


@pytest.mark.slow
def test_after_an_outage_the_printed_command_sends_the_rest(server, monkeypatch, caplog):
    class Outage(Callback):
        def on_train_start(self, trainer, module):
            server.status = 503

    monkeypatch.setenv("WANDB_FINISH_TIMEOUT", "2")
    solve(ring(), trainer={"logger": True, "callbacks": [Outage()]}, **SHORT)
    wandb.teardown()
    server.status = 200
    (run_id,) = server.runs
    assert not server.rows(run_id, "sz")
    sync(*shlex.split(caplog.text.split("`")[1])[2:])
    assert curve(server.rows(run_id, "sz"), "sz") == curve(rows(), "sz")


@pytest.mark.parametrize("call", ["init", "Run.log", "Run.define_metric", "Run.finish"])
def test_a_failure_inside_wandb_loses_no_result(call, monkeypatch, caplog):
    monkeypatch.setattr(f"wandb.{call}", lambda *args, **kwargs: 1 / 0)
    assert main(RUN) == 0
    assert caplog.text.count("W&B failed") == 1
    assert len(rows()) == 3


def test_a_users_logger_keeps_its_choices_and_uploads_its_models():
    logger = WandbLogger(project="theirs", tags=["a"], prefix="p", log_model="all")
    solve(ring(), trainer={"logger": logger, "callbacks": [ModelCheckpoint()]}, **SHORT)
    assert {(run.project, *run.tags) for run in stored("run")} == {("theirs", "a")}
    assert len(logged("p-sz")) == 3
    assert [artifact.type for artifact in stored("artifact")] == ["model"] * 2


def test_a_users_own_wandb_run_is_used_and_left_open():
    own = wandb.init(dir="own")
    solve(ring(), trainer={"logger": WandbLogger(experiment=own)}, **SHORT)
    own.log({"afterwards": 1})
    own.finish()
    assert curve(logged("sz", "own"), "sz") == curve(rows(), "sz")
    assert logged("afterwards", "own")
    assert not Path("run/wandb").exists()


@pytest.fixture
def agent(monkeypatch):
    """What `wandb agent` sets for one trial."""
    for name, value in {"RUN_ID": "trial", "SWEEP_ID": "search", "PROJECT": "theirs"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)


@pytest.mark.parametrize(
    ("has_agent", "reinit"), [(False, "default"), (True, "default"), (True, "create_new")]
)
def test_a_run_that_is_already_open_gets_the_curves(has_agent, reinit, request):
    if has_agent:
        request.getfixturevalue("agent")
    own = wandb.init(dir="own", reinit=reinit)
    solve(ring(), trainer={"logger": True}, **SHORT)
    own.log({"afterwards": 1})
    own.finish()
    assert curve(logged("sz", "own"), "sz") == curve(rows(), "sz")
    assert logged("afterwards", "own")
    assert not Path("run/wandb").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("agent")
def test_each_point_of_a_sweep_has_its_own_run_and_a_single_fit_has_the_agents():
    own = wandb.init(dir="own")
    scan = ["--key", "system.jumps[0].rate", "--values", "1,2"]
    assert main(["sweep", *RUN[1:-1], "scan", *scan]) == 0
    own.finish()
    assert main(RUN) == 0
    assert {(run.run_id, run.sweep_id) for run in stored("run")} == {("trial", "search")}
    points = [path.parent for path in Path("scan").rglob("result.json")]
    assert len({RunFolder(point).run_id() for point in points} - {"trial"}) == 2
    for point in points:
        found = {(run.run_id, run.run_group, run.project) for run in stored("run", point)}
        assert found == {(RunFolder(point).run_id(), "trial", "theirs")}
        assert curve(logged("sz", point), "sz") == curve(rows(point), "sz")


@pytest.mark.slow
def test_a_loggers_id_names_the_group_of_a_study_in_python():
    config, logger = Config(system=ring(), **SHORT), WandbLogger(id="mine")
    sweep(config, {"system.jumps[0].rate": [1, 2]}, folder="scan", trainer={"logger": logger})
    runs = [run for path in Path("scan").rglob("result.json") for run in stored("run", path.parent)]
    assert len({run.run_id for run in runs} - {"mine"}) == 2
    assert {run.run_group for run in runs} == {"mine"}


def test_lightnings_own_checkpoints_stay_in_the_runs_folder():
    assert main([*RUN, "--trainer.enable_checkpointing", "true"]) == 0
    (path,) = Path().rglob("epoch=*.ckpt")
    assert path.parts[0] == "run"


def test_a_second_dashboard_replaces_the_first(server):
    command = ["dashboard", "--entity", "team"]
    assert main(command) == main([*command, "--observables", "energy"]) == 0
    (view,) = server.views.values()
    assert "energy" in view["spec"]


def test_the_dashboard_asks_for_a_login(capsys):
    assert main(["dashboard", "--entity", "team"]) == 2
    assert "wandb login" in capsys.readouterr().err
