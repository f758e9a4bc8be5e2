"""Whole runs on sites with more than two levels, against QuTiP."""

import runpy

import numpy as np
import pytest
import qutip
from support.curves import assert_moves_like
from support.dense import problem_of
from support.levels import bosons, embed, liouvillian_of, qutip_model, random_system, sites_of
from support.margins import SEED, below
from support.running import ROOT, fit, same_files, solve, write_config
from support.systems import CHEAP, CHEAP_SAMPLED

import lightning_oqs as oqs
from lightning_oqs.cli.main import main

pytestmark = [pytest.mark.statistical, pytest.mark.filterwarnings("ignore:.*highest Fock state")]

SAMPLED = {"solver": {"path": "sampled"}, "companion": False}
QUIET = {"trainer": {"logger": False, "enable_progress_bar": False}, "seed": SEED}


def states_of(system, times):
    return qutip.mesolve(liouvillian_of(system), qutip_model(system)[2], times).states


@pytest.mark.parametrize(
    "dimensions",
    [[3, 2, 2], *(pytest.param(d, marks=pytest.mark.slow) for d in ([2, 4, 3], [5, 2, 2, 2]))],
    ids=str,
)
def test_a_random_mixed_system_follows_qutip_on_the_sampled_path(dimensions):
    system = random_system(SEED + len(dimensions), dimensions)
    asked = {"name": "top", "op": "|0><0|", "each": True}
    result = solve(system, time={"end": 0.25, "outputs": [0.25]}, observables=asked, **SAMPLED)
    states = states_of(system, result.times)
    exact = qutip.expect([embed(system, "|0><0|", [k]) for k in range(len(dimensions))], states)
    below(np.abs(result.array("top").values.T - exact).max(), 0.02)
    assert qutip.tracedist(states[0], states[-1]) > 0.3
    below(
        qutip.tracedist(result.state().reduced([2, 0]), states[-1].ptrace([0, 2]).permute([1, 0])),
        0.05,
    )
    assert ("sx" in result.values) == ({"spin": 0.5} in sites_of(system))


def test_every_kind_of_observable_is_qutips_on_a_table_and_on_samples():
    system = bosons([3], site=[{"boson": 3}, {"spin": 0.5}, {"boson": 3}])
    system["hamiltonian"] = [
        {"op": {"a": 1, "adag": 1}, "strength": 2, "sites": [0]},
        {"op": {"adag -": 1, "a +": 1}, "strength": 3, "sites": [[0, 1], [2, 1]]},
    ]
    system["jumps"] = [{"op": "a", "rate": 0.5, "sites": [0, 2], "collective": True}]
    asked = [
        {"name": "g1", "correlation": "adag a"},
        {"name": "s", "structure_factor": "adag a", "k": 0.5},
        {"name": "light", "emission": True},
        {"name": "energy", "energy": True},
        {"name": "purity", "purity": [2, 1]},
        {"name": "j", "moments": True},
    ]
    result = solve(system, time={"end": 0.5, "outputs": [0.5]}, observables=asked, exact=True)
    rho, (first, last) = result.state().to_qobj(), (embed(system, "a", [k]) for k in (0, 2))

    def mean(operator):
        return qutip.expect(operator, rho)

    hamiltonian, (jump,), _ = qutip_model(system)
    expected = {
        "g1_2": mean(first.dag() * last) - np.conj(mean(first)) * mean(last),
        "s_0": mean(first.dag() * first + last.dag() * last + 2 * np.cos(1) * first.dag() * last)
        / 2,
        "light": mean(jump.dag() * jump),
        "energy": mean(hamiltonian),
        "purity": (rho.ptrace([1, 2]) ** 2).tr(),
        "j_z": mean(embed(system, "Sz", [1])),
        "level_2": mean(embed(system, "|2><2|", [0]) + embed(system, "|2><2|", [2])) / 2,
    }
    sampled = result.state().measure(asked, samples=20_000, seed=SEED)
    for name, value in expected.items():
        assert result.values[name][-1] == pytest.approx(np.real(value), abs=1e-4), name
        below(abs(sampled[name].value - np.real(value)), 10 * sampled[name].error + 1e-4, name)
    below(qutip.tracedist(rho, states_of(system, [0, 0.5])[-1]), 0.05)
    below(result.summary["exact"]["largest_error"], 0.05)
    assert result.to_xarray().level_1.dims == ("time",)


@pytest.mark.parametrize("path", ["table", pytest.param("sampled", marks=pytest.mark.slow)])
def test_drives_rotations_and_channels_act_as_in_qutip(path):
    system = bosons([2], initial={"level": 1})
    pulse = {"op": "n", "strength": 3, "envelope": {"shape": "sine", "omega": 5}}
    kick, reset = {"a": 1, "adag": 1}, ["|0><0|", "|1><1|", "|0><2|"]
    operations = [
        {"time": 0.1, "rotate": kick, "angle": 1.5},
        {"time": 0.1, "kraus": reset, "sites": 1},
    ]
    driven = system | {"hamiltonian": [*system["hamiltonian"], pulse], "operations": operations}
    result = solve(
        driven, time={"end": 0.2, "outputs": [0.2]}, solver={"path": path}, companion=False
    )
    hamiltonian, jumps, rho = qutip_model(system)
    total = [
        hamiltonian,
        [3 * sum(embed(system, "n", [k]) for k in (0, 1)), lambda t: np.sin(5 * t)],
    ]
    rho = qutip.mesolve(total, rho, [0, 0.1], jumps).final_state
    rho = rho.transform((-0.75j * (embed(system, kick, [0]) + embed(system, kick, [1]))).expm())
    rho = sum(embed(system, k, [1]) * rho * embed(system, k, [1]).dag() for k in reset)
    rho = qutip.mesolve(total, rho, [0.1, 0.2], jumps).final_state
    below(qutip.tracedist(result.state().to_qobj(), rho), 0.04)


@pytest.mark.slow
def test_a_large_interaction_does_not_set_the_time_step():
    def run(interaction):
        system = bosons([3], interaction=interaction, initial={"ket": [0.6, 0.64, 0.48]})
        result = solve(
            system, folder=f"run{interaction}", time={"end": 0.3, "outputs": [0.3]}, **SAMPLED
        )
        exact = qutip.mesolve(
            liouvillian_of(system), qutip_model(system)[2], [0, 0.3], options={"nsteps": 10**6}
        )
        below(
            qutip.tracedist(result.state().reduced([0, 1]), exact.final_state.ptrace([0, 1])), 0.05
        )
        return result.summary["steps"]

    assert run(1000) <= 2 * run(1) < 20


def test_a_full_top_level_brings_a_warning_that_says_how_many_levels_to_try():
    def warnings(levels):
        system = bosons([1], levels, hamiltonian={"op": {"a": 1, "adag": 1}, "strength": 2})
        return solve(system, folder=f"run{levels}", time={"end": 0.4, "outputs": [0.4]}).warnings

    (warning,) = warnings(3)
    assert "highest Fock state of site 0" in warning
    assert "`boson: 5`" in warning
    assert warnings(5) == []


@pytest.mark.slow
def test_a_scan_of_spins_1_follows_qutip():
    def system(g):
        terms = [{"op": "Sx", "strength": g}, {"op": "Sz Sz", "strength": 0.8}]
        return bosons([2], site={"spin": 1}, hamiltonian=terms, jumps=[{"op": "S-", "rate": 0.3}])

    family = system("g") | {"parameters": {"g": {"range": [1, 3], "points": 3}}}
    data = solve(family, time={"end": 0.3, "outputs": [0.3]}, companion=False).to_xarray()
    for g in (1, 3):
        exact = qutip.expect(
            embed(system(g), "|0><0|", [0]), states_of(system(g), data.time.values)
        )
        assert_moves_like(data.level_0.sel(g=g), exact, 0.015, "the population")


@pytest.mark.slow
def test_a_two_time_correlation_of_a_mode_is_qutips():
    system, delays = bosons([2]), [0, 0.4]
    result = oqs.two_time_correlation(
        oqs.System(**system), delays, ("adag", 1), after=0.6, accuracy=0.3, **QUIET
    )
    hamiltonian, jumps, _ = qutip_model(system)
    rho, a = states_of(system, [0, 0.6])[-1], embed(system, "a", [1])
    exact = qutip.correlation_2op_1t(hamiltonian, rho, delays, jumps, a.dag(), a)
    assert_moves_like(result.values["correlation"], exact, 0.015, "the correlation", factor=5)


def test_a_run_resumes_digit_for_digit_and_starts_another_with_the_same_sites():
    system = bosons([3], site=[{"boson": 2}, {"boson": 3}, {"boson": 2}])
    config = write_config(system=system, time={"end": 0.1, "step": 0.05}, **CHEAP_SAMPLED)
    assert fit(config, "whole") == fit(config, "run", "--time.end", "0.05") == 0
    assert fit(config, "run", "--ckpt_path", "last") == 0
    assert same_files("run", "whole")
    later = oqs.Config(system=system | {"initial": {"checkpoint": "run"}}, time={"end": 1})
    np.testing.assert_allclose(
        oqs.TimeStep(later).state.table().detach(), oqs.State.load("run")._state.table(), rtol=1e-4
    )
    with pytest.raises(oqs.InputError, match=r"system.site: .* \[2, 3, 2\] levels"):
        oqs.TimeStep(oqs.Config(system=bosons([3], initial={"checkpoint": "run"}), time={"end": 1}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "copy"),
    [(bosons([7], levels=4), "shape [3]"), (random_system(0, [2, 2, 3] * 3), "5 sites")],
    ids=["box", "patch"],
)
def test_check_compares_a_copy_with_fewer_sites(system, copy, capsys):
    system = oqs.System(**system).model_dump()
    config = write_config(system=system, time={"end": 0.02, "step": 0.02}, companion=False, **CHEAP)
    assert main(["check", "--config", config]) == 0
    assert f"A copy of {copy} differs from QuTiP by at most 0.0" in capsys.readouterr().out


def test_translations_and_long_range_couplings_are_used_as_for_spins():
    plane = problem_of(bosons([3, 3], periodic=True))
    assert (plane.equation.symmetries.uniform, plane.plan.targets.estimator) == (True, "token")
    shared = problem_of(bosons([12], jumps={"op": "a", "rate": 1, "collective": True}))
    assert shared.plan.targets.estimator == "pair"


@pytest.mark.slow
def test_the_example_finds_qutips_steady_state_beside_mean_field(capsys):
    example = runpy.run_path(str(ROOT / "examples/soft_core_bosons.py"))
    result = example["main"](["--shape", "2", "--levels", "3"], accuracy=0.3, **QUIET)
    system = bosons([2], interaction=10)
    for term, strength in zip(system["hamiltonian"], (-5, 10, 2, -0.25), strict=True):
        term["strength"] = strength
    rho, first, second = (
        qutip.steadystate(liouvillian_of(system)),
        *(embed(system, "n", [k]) for k in (0, 1)),
    )
    n, pairs, both = qutip.expect([first, first * first - first, first * second], rho)
    found = [estimate.value for estimate in example["coherences"](result)]
    below(np.abs(np.divide(found, [n, pairs / n**2, both / n**2]) - 1).max(), 0.2)
    assert example["mean_field"](4, 4) == pytest.approx([0.125, 0.836, 1], abs=2e-3)
    assert "mean field: 1.0000" in capsys.readouterr().out
