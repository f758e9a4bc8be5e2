"""What the command answers without doing any work, and what it says without its kernel."""

import re
import subprocess
import sys

import pytest
from support.running import environment, fit, write_config
from support.systems import CHEAP

import lightning_oqs as oqs
from lightning_oqs import run
from lightning_oqs.cli.main import main
from lightning_oqs.cli.usage import COMMANDS
from lightning_oqs.networks.kernel import bridge


@pytest.mark.parametrize(
    ("words", "answer"),
    [
        (["--help"], "ensemble"),
        (["--version"], f"lightning-oqs {oqs.__version__}"),
        (["schema"], "$defs"),
        (["fit", "--config", "missing.yaml", "-h"], "--ckpt_path"),
        *(([name, "--help"], command.summary[:30]) for name, command in COMMANDS.items()),
    ],
    ids=str,
)
def test_help_and_version_import_no_heavy_library(words, answer):
    command = [sys.executable, "-X", "importtime", "-m", "lightning_oqs", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert answer in done.stdout
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert "lightning_oqs" in imported
    assert not imported & {"torch", "numpy", "pydantic", "wandb"}


@pytest.mark.parametrize("name", [name for name, one in COMMANDS.items() if one.reads_config])
def test_the_quick_help_has_every_flag_of_ours_and_only_real_ones(name, capsys):
    flags = {}
    for asked in ("--help", "--help-all"):
        with pytest.raises(SystemExit, match="0"):
            main([name, asked])
        flags[asked] = set(
            re.findall(r"(?m)^  (?:-\w(?: \w+)?, )?(--[\w.-]+)", capsys.readouterr().out)
        )
    assert flags["--help"] - flags["--help-all"] == {"--help-all"}
    assert {flag.split(".")[0] for flag in flags["--help-all"] - flags["--help"]} == {"--trainer"}


@pytest.mark.parametrize(
    ("settings", "gamma"),
    [
        ({"PYTHONIOENCODING": "cp1252"}, rb"\u0393"),
        ({"PYTHONIOENCODING": None, "LC_ALL": "C", "PYTHONUTF8": 0}, "Γ".encode()),
    ],
    ids=["chosen encoding", "narrow locale"],
)
def test_redirected_output_may_hold_any_character(settings, gamma):
    command = [sys.executable, "-m", "lightning_oqs", "fit", "--help"]
    assert gamma in subprocess.check_output(command, env=environment(**settings))


def test_an_unknown_command_is_named(capsys):
    assert main(["fitt"]) == main([]) == 2
    assert "`fitt` is no command" in capsys.readouterr().err


def test_every_public_name_can_be_imported_and_no_other():
    scope = {}
    exec("from lightning_oqs import *", scope)
    assert {"evolve", "TimeStep", "__version__"} <= scope.keys()
    with pytest.raises(AttributeError, match="evolv"):
        oqs.evolv  # noqa: B018


def test_runs_without_the_kernel_say_so_once_and_agree(monkeypatch, capsys):
    config, found = write_config(time={"end": 0.04, "step": 0.04}, **CHEAP), []
    run._announce_missing_kernel.cache_clear()
    for folder in ("with", "without", "again"):
        assert fit(config, folder) == 0
        found.append(oqs.Result.load(folder).final["sz"].value)
        assert capsys.readouterr().err.count("kernel is missing") == (folder == "without")
        monkeypatch.setattr(bridge, "library", None)
    assert found[1] == pytest.approx(found[0], abs=0.01)


def test_a_kernel_that_cannot_be_loaded_is_passed_over(monkeypatch):
    def refuse(path):
        raise OSError("libomp.so.5: cannot open shared object file")

    monkeypatch.setattr(bridge.ctypes, "CDLL", refuse)
    assert bridge.builds() == {}
