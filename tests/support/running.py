"""Runs of the product: in this process, or as the real command."""

import csv
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import yaml

from lightning_oqs import Config
from lightning_oqs.cli.main import main
from lightning_oqs.run import Run
from support.margins import SEED
from support.systems import ring

ROOT = Path(__file__).parents[2]
QUIET = {"logger": False, "enable_progress_bar": False}


def run_of(system, folder="run", seed=SEED, resume=None, trainer=None, **settings):
    arguments = {**QUIET, "default_root_dir": folder, **(trainer or {})}
    return Run(Config(system=system, **settings), seed, resume, arguments)


def solve(system, **arguments):
    return run_of(system, **arguments).fit()


def write_config(path="case.yaml", **config):
    Path(path).write_text(yaml.safe_dump({"system": ring(), **config}))
    return str(path)


def flags(config, folder="run", *more, command="fit"):
    return [
        command,
        "--config",
        config,
        "--trainer.default_root_dir",
        folder,
        "--trainer.logger",
        "false",
        *more,
    ]


def fit(config, folder="run", *more):
    return main(flags(config, folder, *more))


def launch(arguments, prefix=(), **options):
    command = [sys.executable, *prefix, "-m", "lightning_oqs", *arguments]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def finish(process, status=0):
    output = process.communicate(timeout=300)[0]
    assert process.returncode == status, output
    return output


def rows(folder="run"):
    path = Path(folder) / "observables.csv"
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def wait_for_rows(process, count, folder="run"):
    deadline = time.monotonic() + 200
    while len(rows(folder)) < count:
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.01)


def same_files(first, second):
    return all(
        Path(first, name).read_bytes() == Path(second, name).read_bytes()
        for name in ("observables.csv", "errors.csv", "result.json")
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def environment(**changes):
    """For a new process, which can also import the tests' own modules."""
    path = os.pathsep.join([str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])])
    merged = {**os.environ, "PYTHONPATH": path, **changes}
    return {key: str(value) for key, value in merged.items() if value is not None}
