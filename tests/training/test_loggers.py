"""Real offline W&B runs, read back from their files."""

import csv
import json
import os
import socket
import struct
from pathlib import Path

import pytest
from support.running import (
    environment,
    finish,
    fit,
    launch,
    rows,
    write_config,
)
from support.systems import CHEAP
from wandb.proto.wandb_internal_pb2 import Record

from lightning_oqs.cli.dashboard import workspace
from lightning_oqs.cli.main import main

SHORT = {"time": {"end": 0.1, "step": 0.05}, **CHEAP}
RUN = ["fit", "--config", "case.yaml", "--trainer.default_root_dir", "run"]


def records(path):
    """A .wandb file is a LevelDB log: 32 KiB blocks of fragments, each with a 7-byte header."""
    data, at, pending = path.read_bytes(), 7, b""
    while at + 7 <= len(data):
        if -at % 32768 in range(1, 7):
            at += -at % 32768
        _, length, kind = struct.unpack_from("<IHB", data, at)
        pending += data[at + 7 : at + 7 + length]
        at += 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def as_dict(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def stored():
    return [
        record
        for path in sorted(Path("run/wandb").glob("offline-*/*.wandb"))
        for record in records(path)
    ]


def logged(name):
    history = [as_dict(record.history.item) for record in stored() if record.HasField("history")]
    return [row for row in history if name in row]


def environment(**changes):
    """No login, and a server address on this machine at which nothing listens."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{probe.getsockname()[1]}"
    plain = {
        key: value
        for key, value in os.environ.items()
        if key not in ("WANDB_MODE", "WANDB_SERVICE", "NETRC")
    }
    return {**plain, "HOME": str(Path.cwd()), "WANDB_BASE_URL": url, **changes}


def test_without_a_login_a_run_and_its_resumption_are_stored_offline_as_one():
    write_config(**SHORT)
    assert finish(launch(RUN, env=environment())).count("offline") == 1
    assert main([*RUN, "--ckpt_path", "last", "--time.end", "0.2", "--exact", "true"]) == 0
    assert len({record.run.run_id for record in stored() if record.HasField("run")}) == 1
    for name in ("sz", "sz_err", "loss"):
        expected = [(float(row["time"]), float(row[name])) for row in rows()]
        assert [(row["time"], row[name]) for row in logged(name)] == expected
    assert [row["iteration"] for row in logged("fit_loss")] == list(range(32))
    assert [row["time"] for row in logged("sz_exact")] == [0, 0.05, 0.1, 0.15, 0.2]
    axes = {r.metric.name: r.metric.step_metric for r in stored() if r.HasField("metric")}
    settings = {k: v for r in stored() for k, v in as_dict(r.config.update).items()}
    summaries = [as_dict(r.summary.update) for r in stored() if r.HasField("summary")]
    assert settings["system"]["initial"] == "+z"
    final = json.loads(Path("run/result.json").read_text())["observables"]
    assert [summary["result"] for summary in summaries if "result" in summary][-1][
        "observables"
    ] == final

    layout = workspace("team", "project", [])
    assert layout._to_model().spec.section.panel_bank_config.sections
    for panel in (panel for section in layout.sections for panel in section.panels):
        assert all(logged(name) and axes[name] == panel.x for name in panel.y)


def test_an_unreachable_server_stops_nothing():
    write_config(**SHORT)
    output = finish(launch(RUN, env=environment(WANDB_API_KEY="0" * 40, WANDB_INIT_TIMEOUT="2")))
    assert "offline" in output
    assert len(logged("sz")) == len(rows()) == 3


def test_a_failure_inside_wandb_loses_no_result(monkeypatch, caplog):
    monkeypatch.setattr("wandb.Run.log", lambda *args, **kwargs: 1 / 0)
    write_config(**SHORT)
    assert main(RUN) == 0
    assert caplog.text.count("W&B failed") == 1
    assert len(rows()) == 3


def test_another_logger_takes_the_place_of_wandb():
    logger = {
        "class_path": "pytorch_lightning.loggers.CSVLogger",
        "init_args": {"save_dir": "logs"},
    }
    assert fit(write_config(**SHORT), "run", "--trainer.logger", json.dumps(logger)) == 0
    table = csv.DictReader(next(Path("logs").rglob("metrics.csv")).read_text().splitlines())
    assert [float(row["sz"]) for row in table if row["sz"]] == pytest.approx(
        [float(row["sz"]) for row in rows()]
    )
    assert not Path("run/wandb").exists()


def test_the_dashboard_asks_for_a_login(monkeypatch, capsys):
    monkeypatch.setenv("NETRC", "missing")
    assert main(["dashboard", "--entity", "team"]) == 2
    assert "wandb login" in capsys.readouterr().err
