"""What fits is run within its memory, and what cannot is refused at once."""

import re
import sys

import pytest
from support.running import finish, fit, flags, launch, rows, run_of, write_config
from support.systems import ring

from lightning_oqs import InputError
from lightning_oqs.planning import memory

SIX_SITES = {"op": "XZZZZX", "strength": 1, "sites": [list(range(k, k + 6)) for k in range(90)]}


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"system": ring(500, jumps={"op": "-", "rate": 1, "collective": True})}, "system"),
        ({"system": ring(100, hamiltonian=SIX_SITES)}, "system"),
        ({"system": ring(20), "solver": {"samples": 10**9}}, "solver.samples"),
        ({"system": ring(400), "accuracy": 1000}, "accuracy"),
        ({"system": ring(10), "network": {"layers": 4, "width": 512}}, "network"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_with_its_estimate(settings, key, monkeypatch, capsys):
    monkeypatch.setattr(memory, "main_memory", lambda: 8e9)
    assert fit(write_config(time={"end": 1}, **settings)) == 2
    message = capsys.readouterr().err
    assert float(re.search(rf"{key}: this run needs about (\S+) GB .* has 8 GB", message)[1]) > 8


def test_the_ranks_of_one_machine_share_its_memory_but_not_their_ulimit(monkeypatch):
    def set_up(**trainer):
        run = run_of(ring(), trainer=trainer, time={"end": 1})
        run.module.trainer = run.trainer
        run.module.setup("fit")

    monkeypatch.setattr(memory, "main_memory", lambda: 2.5 * memory.BYTES.program)
    monkeypatch.setattr(memory, "_address_space", lambda: 1.5 * memory.BYTES.program)
    set_up(devices=2, num_nodes=8)
    with pytest.raises(InputError, match=r"trainer.devices: 3 ranks .* 1.5 GB .* has 1.25 GB"):
        set_up(devices=3)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sets a limit on the address space")
def test_correlations_of_the_largest_lattice_are_measured_under_a_limit_of_8_gb():
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)

    terms = {"op": "ZZ", "strength": 1}
    system = ring(lattice={"shape": [32, 32]}, hamiltonian=terms, initial="down")
    watch = {"name": "c", "correlation": "ZZ"}
    solver = {"samples": 96, "iterations": 6, "measurement_samples": 512}  # Two whole chunks.
    config = write_config(system=system, time={"end": 1}, observables=watch, solver=solver)
    finish(launch(flags(config, "run", "--trainer.max_steps", "1"), preexec_fn=limit), 3)
    assert max(abs(float(rows()[0][f"c_{distance}"])) for distance in range(1, 63)) < 1e-6
    refused = launch(flags(config, "more", "--solver.samples", "200000"), preexec_fn=limit)
    assert "GB of memory" in finish(refused, 2)
