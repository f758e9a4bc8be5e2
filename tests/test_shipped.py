"""The shipped configs and the examples in the docs."""

import re
import shlex
import sys
from pathlib import Path
from types import ModuleType

import pytest
from support.running import ROOT

from lightning_oqs import Result
from lightning_oqs.cli.main import main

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
