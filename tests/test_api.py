import importlib.metadata
import inspect
import signal
from pathlib import Path

import numpy as np
import pytest
import qutip
from pytorch_lightning import Callback
from support.margins import SEED, above, below
from support.oracle import miss, qutip_model
from support.running import QUIET, rows
from support.systems import CHEAP, random_system, ring

import lightning_oqs as oqs
from lightning_oqs.api import RunKeywords
from lightning_oqs.errors import StopRequested
from lightning_oqs.results import comparison

pytestmark = pytest.mark.renders


@pytest.mark.slow
@pytest.mark.statistical
def test_a_model_made_of_qobjs_is_reported_at_uneven_times():
    start, coupling = qutip.rand_dm([2] * 3, seed=1), qutip.tensor(qutip.sigmax(), qutip.sigmay())
    system = oqs.System(
        lattice=oqs.Lattice(shape=[3]),
        hamiltonian=[oqs.Term(op=coupling, strength=np.array([1.0, 0.5]), envelope=np.cos)],
        jumps=[oqs.Jump(op=qutip.destroy(2), rate=0.8, sites=[2], envelope=lambda t: 2 * t)],
        initial=start,
    )
    times = [0, 0.013, 0.2, 0.21, 0.7]
    result = oqs.evolve(system, np.array(times), seed=SEED, trainer=QUIET)

    def on(operator, *sites):
        return qutip.expand_operator(operator, [2] * 3, list(sites))

    hamiltonian = qutip.QobjEvo(
        [on(coupling, 0, 1) + 0.5 * on(coupling, 1, 2), lambda t: np.cos(t)]
    )
    jump = qutip.QobjEvo([on(qutip.destroy(2), 2), lambda t: np.sqrt(1.6 * t)])
    assert result.times.tolist() == times
    below(miss(result, hamiltonian, [jump], start), 0.004)
    above(miss(result, -hamiltonian, [jump], start), 0.004, "flipped")
    above(miss(result, hamiltonian, [], start), 0.004, "without the jump")
    model = oqs.to_qutip(system)
    assert miss(result, model.H, model.c_ops, model.rho0) < 0.004
    assert result.state().to_qobj().dims == start.dims
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("seed", range(3))
def test_the_export_is_the_model_that_a_qutip_user_would_build(seed):
    model, (hamiltonian, jumps, rho) = (
        oqs.to_qutip(oqs.System(**random_system(seed))),
        qutip_model(random_system(seed)),
    )
    assert qutip.liouvillian(model.H, model.c_ops) == qutip.liouvillian(hamiltonian, jumps)
    assert model.rho0 == rho


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:From time")
def test_settings_classes_and_mappings_mean_the_same():
    system = oqs.System(**ring())
    as_classes = {
        "time": oqs.TimeSettings(step=0.05),
        "network": oqs.NetworkSettings(width=16),
        "solver": oqs.SolverSettings(iterations=8),
    }
    first = oqs.evolve(system, 0.1, trainer=QUIET, **as_classes)
    second = oqs.evolve(system, 0.1, trainer=QUIET, time={"step": 0.05}, task="dynamics", **CHEAP)
    assert first.times.tolist() == [0, 0.05, 0.1]
    assert first.final == second.final
    assert isinstance(first.final["sz"], oqs.Estimate)
    with pytest.warns(UserWarning, match="steady state"):
        result = oqs.steady_state(system, steady=oqs.SteadySettings(max_steps=2), **as_classes)
    assert result.times.tolist() == [0, 0.05, 0.1]


def test_the_version_is_the_installed_one():
    assert oqs.__version__ == importlib.metadata.version("lightning-oqs")


def test_a_doubt_becomes_a_python_warning():
    with pytest.warns(UserWarning, match="not converged|holds the steady state"):
        oqs.steady_state(oqs.System(**ring()), steady={"max_steps": 1}, trainer=QUIET, **CHEAP)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda system: oqs.evolve(system, [0.2, 0.1]), "times"),
        (lambda system: oqs.evolve(system, 1.0, acuracy=2), "did you mean `accuracy`"),
        (lambda system: oqs.evolve(system, 1.0, time=oqs.TimeSettings(end=2)), "time.end"),
        (lambda system: oqs.evolve(system, 1.0, resume=True), "folder"),
        (
            lambda system: oqs.System(**ring(jumps={"op": qutip.destroy(4), "rate": 1})),
            "of 4 rows, but site.* have 2 levels",
        ),
        (lambda system: oqs.Term(op="X", strength=np.cos), "envelope"),
        (lambda system: oqs.to_qutip(oqs.System(**ring(30))), "30 spins"),
        (lambda system: oqs.Result.load("nowhere"), "no finished run"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(oqs.System(**ring()))


class Interrupt(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if module.progress.rows == 2:
            signal.raise_signal(signal.SIGINT)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("study", ["sweep", "coherence_g2"])
def test_an_interrupted_study_names_its_own_folder_and_resumes(study):
    system, time = oqs.System(**ring(1, hamiltonian=[])), {"step": 0.05}

    def call(**keywords):
        if study == "sweep":
            config = oqs.Config(system=system, time={"end": 0.1, **time}, **CHEAP)
            return oqs.sweep(config, {"system.jumps[0].rate": [2]}, **keywords)
        return oqs.coherence_g2(system, [0, 0.05], after=0.1, time=time, **CHEAP, **keywords)

    with pytest.raises(StopRequested) as stop:
        call(trainer={**QUIET, "callbacks": [Interrupt()]})
    (advice,) = stop.value.__notes__
    keywords = eval(f"dict({advice.split('`')[1]})")
    first_run = Path(keywords["folder"], "value=2" if study == "sweep" else "start")
    assert len(rows(first_run)) == 2
    assert call(trainer=QUIET, **keywords).folder == first_run.parent
    assert len(rows(first_run)) == 3


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_qutip_is_asked_again_only_if_a_resumed_run_has_changed(monkeypatch):
    calls, solve = [], comparison.solve_with_qutip
    monkeypatch.setattr(comparison, "solve_with_qutip", lambda *a: calls.append(a) or solve(*a))
    system = oqs.System(**ring(1, hamiltonian=[]))
    settings = {"time": {"step": 0.05}, "exact": True, "folder": "run", "resume": True, **CHEAP}
    first, same, longer = (
        oqs.evolve(system, end, trainer=QUIET, **settings).summary["exact"]
        for end in (0.05, 0.05, 0.1)
    )
    assert len(calls) == 2
    assert same == first
    assert longer["values"]["sz"] == pytest.approx(2 * np.exp([0, -0.05, -0.1]) - 1, abs=1e-5)


def test_the_typed_keywords_of_the_studies_are_those_of_steady_state():
    parameters = inspect.signature(oqs.steady_state).parameters.values()
    keywords = {one.name for one in parameters if one.kind is one.KEYWORD_ONLY}
    assert set(RunKeywords.__annotations__) == keywords


def test_an_interrupt_says_how_to_go_on_and_that_works():
    system, settings = oqs.System(**ring()), {"time": {"step": 0.05}, **CHEAP}
    with pytest.raises(StopRequested) as stop:
        oqs.evolve(system, 0.1, trainer={**QUIET, "callbacks": [Interrupt()]}, **settings)
    heading, advice = stop.value._render_traceback_()
    assert heading == "stopped by SIGINT"
    keywords = eval(f"dict({advice.split('`')[1]})")
    assert len(rows(keywords["folder"])) == 2
    assert len(oqs.evolve(system, 0.1, trainer=QUIET, **settings, **keywords).times) == 3
