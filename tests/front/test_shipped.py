"""The shipped configs and the examples in the docs."""

import itertools
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import qutip
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import ROOT, embed, fit, miss, qutip_model

from lightning_oqs import Result
from lightning_oqs.cli.main import main

OVERLAYS = {"recipe.yaml", "multi_gpu.yaml"}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def example(name):
    assert fit(str(ROOT / "configs/examples" / f"{name}.yaml")) == 0
    result = Result.load("run")
    assert not result.warnings
    return result


def columns(result, name, count):
    return np.array([result.values[f"{name}_{k}"] for k in range(count)]).T


@pytest.mark.parametrize("path", sorted((ROOT / "configs").rglob("*.yaml")), ids=lambda p: p.stem)
def test_every_config_is_valid(path):
    base = ["--config", str(ROOT / "configs/cases/ring10.yaml")] if path.name in OVERLAYS else []
    assert main(["check", "--dry", *base, "--config", str(path)]) == 0


def test_a_closed_system_follows_schrodingers_equation():
    result, pairs = example("closed_system"), itertools.combinations(range(5), 2)
    hamiltonian = sum(0.5 / (j - i) ** 3 * embed("ZZ", [i, j], 5) for i, j in pairs)
    hamiltonian += sum(0.7 * embed("X", [k], 5) for k in range(5))
    assert miss(result, hamiltonian, [], qutip.basis([2] * 5, [0] * 5)) < 0.01
    assert np.ptp(result.values["energy"]) < 0.03


def test_a_thermal_start_cools_as_in_qutip():
    result = example("thermal_bath")
    terms = [{"op": op, "strength": s} for op, s in (("Z", 1.0), ("+-", 0.4), ("-+", 0.4))]
    baths = [{"op": "-", "rate": 1.0}, {"op": "+", "rate": np.exp(-2)}]
    system = {"lattice": {"shape": [4]}, "hamiltonian": terms, "jumps": baths, "initial": "+z"}
    hamiltonian, jumps, _ = qutip_model(system)
    assert miss(result, hamiltonian, jumps, (-hamiltonian / 4).expm().unit()) < 0.004


def test_transport_follows_the_covariance_matrix_of_free_fermions():
    result = example("fermion_transport")
    gain, loss = np.diag([1, 0, 0, 0, 0]), np.diag([0, 0, 0, 0, 1])
    drift = -1j * (np.eye(5, k=1) + np.eye(5, k=-1)) - (gain + loss) / 2

    def rate(_, flat):  # for C_ij = <c†_i c_j>
        return (drift @ flat.reshape(5, 5) + flat.reshape(5, 5) @ drift.conj().T + gain).ravel()

    solution = solve_ivp(rate, (0, 3), np.zeros(25, complex), t_eval=result.times, rtol=1e-8)
    covariance = solution.y.T.reshape(-1, 5, 5)
    assert np.abs(columns(result, "density", 5) - covariance.diagonal(0, 1, 2)).max() < 0.01
    current = 2 * covariance.diagonal(1, 1, 2).imag.mean(1)
    assert np.abs(result.values["current"] - current).max() < 0.01
    assert current[-1] > 0.1


def test_the_exclusion_process_follows_its_master_equation():
    result, states = example("exclusion_process"), list(itertools.product((0, 1), repeat=6))
    matrix = np.zeros((64, 64))
    for old, state in enumerate(states):
        moves = [({k, k + 1}, 1.0) for k in range(5) if state[k] > state[k + 1]]
        for sites, rate in [*moves, ({0}, 0.8 * (1 - state[0])), ({5}, 0.4 * state[5])]:
            matrix[states.index(tuple(n ^ (k in sites) for k, n in enumerate(state))), old] += rate
            matrix[old, old] -= rate
    exact = [expm(matrix * time)[:, 0] @ np.array(states) for time in result.times]
    assert np.abs(columns(result, "density", 6) - exact).max() < 0.005


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_the_python_examples_run(page):
    scope = {}
    exec("\n".join(blocks(page, "python")), scope)
    assert any(isinstance(value, Result) for value in scope.values())


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "yaml")], ids=len)
def test_the_yaml_examples_are_valid(text):
    Path("case.yaml").write_text(text, encoding="utf-8")
    assert (
        main(
            [
                "check",
                "--dry",
                "--config",
                str(ROOT / "configs/cases/ring10.yaml"),
                "--config",
                "case.yaml",
            ]
        )
        == 0
    )


def test_the_commands_in_the_docs_parse(monkeypatch):
    monkeypatch.chdir(ROOT)
    scripts = "".join(text for page in PAGES for text in blocks(page, "sh")).replace("\\\n", " ")
    commands = re.findall(
        r"^lightning-oqs ((?:fit|check|sweep|ensemble) .*)", scripts, re.MULTILINE
    )
    assert commands
    for command in commands:
        with pytest.raises(SystemExit, match="0"):
            main([*shlex.split(command, comments=True), "--print_config"])
