"""The shipped configs and the examples in the docs."""

import re
import shlex
import sys
from pathlib import Path
from types import ModuleType

import pytest
import wandb
from support.running import ROOT
from support.systems import CHEAP
from support.wandb_files import stored

from lightning_oqs import Result
from lightning_oqs.cli.main import main
from lightning_oqs.config.reader import dump

OVERLAYS = {"recipe.yaml", "multi_gpu.yaml"}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def smaller(script):
    """The README's lattice takes minutes."""
    return script.replace("shape=[4, 4]", "shape=[2, 2]").replace("(system, 2.0,", "(system, 0.1,")


@pytest.mark.parametrize("path", sorted((ROOT / "configs").rglob("*.yaml")), ids=lambda p: p.stem)
def test_every_config_is_valid(path, monkeypatch):
    monkeypatch.setattr("lightning_oqs.cli.check.save_png", lambda figure, path: None)
    base = ["--config", str(ROOT / "configs/cases/ring10.yaml")] if path.name in OVERLAYS else []
    assert main(["check", "--dry", *base, "--config", str(path)]) == 0


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_the_python_examples_run(page, monkeypatch):
    script = ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", script)
    exec(smaller("\n".join(blocks(page, "python"))), scope := vars(script))
    assert any(isinstance(value, Result) for value in scope.values())


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "yaml")], ids=len)
def test_the_yaml_examples_are_valid(text):
    Path("case.yaml").write_text(text, encoding="utf-8")
    is_whole = "initial:" in text
    base = [] if is_whole else ["--config", str(ROOT / "configs/cases/ring10.yaml")]
    assert main(["check", "--dry", *base, "--config", "case.yaml"]) == 0


def test_the_commands_in_the_docs_parse():
    Path("configs").symlink_to(ROOT / "configs")
    Path("ising.yaml").write_text(blocks(ROOT / "README.md", "yaml")[0], encoding="utf-8")
    scripts = "".join(text for page in PAGES for text in blocks(page, "sh")).replace("\\\n", " ")
    commands = re.findall(
        r"^lightning-oqs ((?:fit|check|sweep|ensemble) .*)", scripts, re.MULTILINE
    )
    assert commands
    for command in commands:
        with pytest.raises(SystemExit, match="0"):
            main([*shlex.split(command, comments=True), "--print_config"])


def test_the_readmes_commands_solve_resume_and_log(monkeypatch, request):
    """The one for DDP needs new processes, and `test_ddp.py` runs its flags."""
    request.addfinalizer(wandb.teardown)
    config = blocks(ROOT / "README.md", "yaml")[0].replace("[4, 4]", "[2]").replace("2.0", "0.02")
    Path("ising.yaml").write_text(config + dump(CHEAP), encoding="utf-8")
    script = blocks(ROOT / "README.md", "sh")[0]
    for name, value, command in re.findall(r"(?m)^(?:(\w+)=(\w+) )?lightning-oqs (.*)", script):
        if name:
            monkeypatch.setenv(name, value)
        if "ddp" not in command:
            later = ["--time.end", "0.04"] if "--ckpt_path last" in command else []
            quiet = [] if name else ["--trainer.logger", "false"]
            assert main([*shlex.split(command), *later, *quiet]) == 0
    assert Result.load("my_run").times[-1] == 0.04
    (folder,) = Path("checkpoints").iterdir()
    assert {run.project for run in stored("run", folder)} == {"ising"}
