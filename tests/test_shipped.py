"""The shipped configs and the examples in the docs."""

import re
import shlex
import sys
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import qutip
import wandb
from support.curves import assert_moves_like
from support.levels import bosons, qutip_model
from support.margins import SEED, below
from support.oracle import LETTERS, SPINS, embed, spin_operators
from support.running import ROOT
from support.systems import CHEAP
from support.wandb_files import stored

import lightning_oqs as oqs
from lightning_oqs import Result
from lightning_oqs.cli.main import main
from lightning_oqs.config.reader import dump

OVERLAYS = {"recipe.yaml", "multi_gpu.yaml"}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LIMIT = 0.005


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def smaller(script):
    """The README's lattice takes minutes."""
    return script.replace("shape=[4, 4]", "shape=[2, 2]").replace("(system, 2.0,", "(system, 0.1,")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "configs").rglob("*.yaml")), ids=lambda p: p.stem)
def test_every_config_is_valid(path, monkeypatch):
    monkeypatch.setattr("lightning_oqs.cli.check.save_png", lambda figure, path: None)
    base = ["--config", str(ROOT / "configs/cases/ring10.yaml")] if path.name in OVERLAYS else []
    assert main(["check", "--dry", *base, "--config", str(path)]) == 0


def assert_follows_qutip(system, result, **operators):
    """In sx, sy and sz, and in the columns that `operators` name. Returns QuTiP's states."""
    hamiltonian, jumps, rho = oqs.to_qutip(system)
    states = qutip.mesolve(hamiltonian, rho, result.times, jumps).states
    operators |= dict(zip(SPINS, spin_operators(system.size), strict=True))
    found = [result.values[name] for name in operators]
    exact = np.real(qutip.expect(list(operators.values()), states))
    assert_moves_like(np.transpose(found), exact.T, LIMIT, ", ".join(operators))
    return states


def check_readme(page):
    assert_follows_qutip(page.system, page.result)


def check_architecture(page):
    """Its solver is Euler's rule, in which a step multiplies the excitation by 1 - h."""
    result = Result.load(page.result.folder)
    excitation = np.cumprod(1 - np.diff(result.times, prepend=0))
    assert_moves_like(result.values["sz"], 2 * excitation - 1, LIMIT, "sz")


def check_arrays(page):
    jumps = oqs.to_qutip(page.system).c_ops
    assert_follows_qutip(page.system, page.result, photons=sum(c.dag() * c for c in jumps))
    hamiltonian, jumps, rho = oqs.to_qutip(page.guided)
    field = sum((-1j) ** site * embed("-", [site], 3) for site in range(3))
    (exact,) = qutip.mesolve(hamiltonian, rho, [0, 0.6], jumps, e_ops=[field.dag() * field]).expect
    assert_moves_like(page.output["out"], exact, 0.03, "the guided light")


def check_coming_from_qutip(page):
    assert_follows_qutip(page.system, page.ours, first=embed("Z", [0], 4))


def check_detectors(page):
    _, rho = assert_follows_qutip(page.system, page.result)
    both, first, second, neither = rho.ptrace([0, 1]).diag().real
    below(np.abs(page.values - [neither, first + second, both]).max(), 0.015, "the counts")


def check_steady_states(page):
    hamiltonian, jumps, rho = oqs.to_qutip(page.atom)
    times, options = [*range(10), *(10 + page.cycle.times)], {"max_step": 0.02}
    exact = qutip.mesolve(hamiltonian, rho, times, jumps, e_ops=[LETTERS["Z"]], options=options)
    assert_moves_like(page.cycle.values["sz"], exact.expect[0][10:], 2 * LIMIT, "the cycle")


def check_levels(page):
    terms = [{"op": term.op, "strength": term.strength} for term in page.system.hamiltonian]
    hamiltonian, jumps, rho = qutip_model(bosons([2], 4, hamiltonian=terms))
    exact = qutip.mesolve(
        hamiltonian, rho, page.result.times, jumps, e_ops=qutip.num(4) & qutip.qeye(4)
    )
    assert_moves_like(page.result.values["n_0"], exact.expect[0], LIMIT, "the density")


def check_lightning(page):
    assert_moves_like(page.result.values["sz"], 2 * np.exp(-page.result.times) - 1, LIMIT, "sz")


def check_measurements(page):
    states = assert_follows_qutip(page.system, page.result)
    each_y = [embed("Y", [site], 4) for site in range(4)]
    waves = np.exp(1j * page.zone.points @ np.transpose([*np.ndindex(2, 2)]))
    modes = [sum(phase * y for phase, y in zip(wave, each_y, strict=True)) for wave in waves]
    exact = np.real(qutip.expect([mode.dag() * mode / 4 for mode in modes], states)).T
    assert_moves_like(page.zone.values, exact, 0.01, "the structure factor")
    reduced = states[-1].ptrace([0, 3]).permute([1, 0])
    below(qutip.tracedist(page.rho, reduced), 0.01, "the reduced state")


def check_pulser(page):
    each_n = {f"n_{site}": embed("N", [site], 3) for site in range(3)}
    assert_follows_qutip(page.system, page.result, **each_n)


def check_python(page):
    _, kept, _ = assert_follows_qutip(page.system, page.result, zz=embed("ZZ", [0, 1], 3))
    below(qutip.tracedist(page.rho, kept), LIMIT, "the kept state")
    exact_z = qutip.expect(embed("Z", [1], 3), kept)
    assert_moves_like(page.data.z.sel(site=1), [1, exact_z], LIMIT, "Z in the dataset")


def check_families(page):
    def exact(g):
        hamiltonian, jumps, rho = oqs.to_qutip(page.system.at(g=g))
        operator = embed("Y", [0], 3)
        return qutip.mesolve(hamiltonian, rho, page.result.times, jumps, e_ops=[operator]).expect[0]

    assert_moves_like(page.data.sy.sel(g=1), exact(1), LIMIT, "the curve")
    below(np.abs(page.data.sy_by_g.sel(g=1) - (exact(1.01) - exact(1)) / 0.01).max().item(), 0.15)
    below(abs(page.between["sy"].value - exact(1.3)[-1]), LIMIT, "between the points")


def check_two_time(page):
    hamiltonian, jumps, _ = oqs.to_qutip(page.atom)
    operators = jumps, LETTERS["+"], LETTERS["-"]
    exact = qutip.correlation_2op_1t(hamiltonian, None, page.result.times, *operators)
    assert_moves_like(page.result.values["correlation"], exact, 0.04, "the correlation", factor=5)


# For each page with Python examples, what must hold for the variables that they leave.
CHECKS = {
    "README.md": check_readme,
    "architecture.md": check_architecture,
    "arrays.md": check_arrays,
    "coming-from-qutip.md": check_coming_from_qutip,
    "detectors.md": check_detectors,
    "families.md": check_families,
    "levels.md": check_levels,
    "lightning.md": check_lightning,
    "measurements.md": check_measurements,
    "pulser.md": check_pulser,
    "python.md": check_python,
    "steady-states.md": check_steady_states,
    "two-time.md": check_two_time,
}


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_the_python_examples_run(page, monkeypatch):
    for name in ("evolve", "steady_state", "two_time_correlation"):
        monkeypatch.setattr(oqs, name, partial(getattr(oqs, name), seed=SEED))
    script = ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", script)
    exec(smaller("\n".join(blocks(page, "python"))), scope := vars(script))
    assert any(isinstance(value, Result) for value in scope.values())
    CHECKS[page.name](script)


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "yaml")], ids=len)
def test_the_yaml_examples_are_valid(text):
    Path("case.yaml").write_text(text, encoding="utf-8")
    is_whole = "initial:" in text
    base = [] if is_whole else ["--config", str(ROOT / "configs/cases/ring10.yaml")]
    assert main(["check", "--dry", *base, "--config", "case.yaml"]) == 0


@pytest.mark.slow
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


@pytest.mark.slow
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
