"""Reading a state warns if it is clearly unphysical. Such states are made here without training."""

import warnings

import numpy as np
import pytest
import qutip
import torch
from support.running import solve
from support.systems import CHEAP, ring

import lightning_oqs as oqs
from lightning_oqs.networks.registry import restore_distribution
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.results.positivity import on_noisy_matrix
from lightning_oqs.storage.folder import open_checkpoint

SIZE = 4
CUBE = Povm("cube")
UP = qutip.basis([2] * SIZE, [0] * SIZE)
READINGS = {
    "measure": lambda state: state.measure(),
    "sampled": lambda state: state.measure(samples=4000),
    "entropy": lambda state: state.measure(oqs.Observable(name="s", renyi2=[0])),
    "reduced": lambda state: state.reduced([0, 1]),
    "projected": lambda state: state.reduced([3, 2], physical=True),
    "errors": lambda state: state.reduced_errors([0], samples=4000),
    "whole": lambda state: state.to_qobj(),
    "fidelity": lambda state: state.fidelity(UP),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The last site has its own initial state, and so parameters of its own."""
    chain = {"shape": [SIZE]}
    system = ring(lattice=chain, hamiltonian=[], jumps=[], initial=["+z", "+z", "+z", "+x"])
    settings = {"network": CHEAP["network"], "solver": CHEAP["solver"] | {"povm": "cube"}}
    time = {"end": 0.1, "step": 0.1}
    return solve(system, folder=tmp_path_factory.mktemp("state"), time=time, **settings).folder


def with_last_spin(folder, z):
    """Mixed spins, and then one with ⟨Z⟩ = z and so the eigenvalue (1 - z) / 2."""
    saved = open_checkpoint(folder).contents
    distribution = restore_distribution(saved).requires_grad_(False)
    spins = [np.eye(2) / 2] * (SIZE - 1) + [np.diag([1 + z, 1 - z]) / 2]
    outcomes = torch.tensor(np.array([CUBE.probabilities(rho, [2]) for rho in spins])).float()
    distribution.network.start_in(outcomes[distribution.order])
    saved["state_dict"] |= distribution.state_dict(prefix="state.")
    return oqs.State(saved)


def said_by(read, state):
    with warnings.catch_warnings(record=True, action="always") as said:
        read(state)
    assert all(warning.filename == __file__ for warning in said)
    return [str(warning.message) for warning in said]


@pytest.mark.parametrize("read", READINGS.values(), ids=READINGS)
def test_every_reading_warns_of_a_bad_bond_and_none_of_a_good_state(folder, read):
    # The bond's eigenvalue is -0.1, and that of the whole state only -0.025.
    (said,) = said_by(read, with_last_spin(folder, 1.4))
    assert "time 0.1 is unphysical" in said
    assert not said_by(read, with_last_spin(folder, 1.02))
    assert not said_by(read, oqs.State.load(folder))


def test_the_warning_names_the_sites_and_their_eigenvalue(folder):
    state = with_last_spin(folder, 1.4)
    assert "sites 2, 3 has the eigenvalue -0.1." in said_by(READINGS["measure"], state)[0]
    assert "site 3 has the eigenvalue -0.2." in said_by(lambda s: s.reduced(3), state)[0]


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (READINGS["whole"], "its density matrix has the eigenvalue -0.062"),
        (READINGS["fidelity"], "its density matrix has the eigenvalue -0.062"),
        (lambda state: state.reduced(range(SIZE)), "sites 0, 1, 2, 3 has the eigenvalue -0.062"),
        (lambda state: state.measure({"name": "p", "purity": [3, 1, 0, 2]}), "sites 3, 1, 0, 2"),
        (
            lambda state: state.measure({"name": "w", "op": "ZZZZ", "sites": [[0, 1, 2, 3]]}),
            "w is 1.99, outside its range of -1 to 1",
        ),
    ],
    ids=["whole", "fidelity", "reduced", "purity", "parity"],
)
def test_a_state_with_good_bonds_warns_once_more_of_it_is_read(folder, read, message, monkeypatch):
    state = oqs.State.load(folder)
    rho = (qutip.qeye([2] * SIZE) + 1.99 * qutip.tensor([qutip.sigmaz()] * SIZE)) / 2**SIZE
    table = torch.tensor(CUBE.probabilities(rho.full(), rho.dims[0])).flatten()
    monkeypatch.setattr(state._state, "table", lambda: table)
    assert not said_by(READINGS["measure"], state)
    assert message in said_by(read, state)[0]


def test_the_noise_of_few_samples_is_not_blamed_on_the_state(folder):
    pure = oqs.State.load(folder)
    for seed in range(20):
        assert not said_by(lambda state, seed=seed: state.measure(samples=16, seed=seed), pure)
    assert "try `samples=256`" in on_noisy_matrix(np.diag([1.1, -0.1]), (0,), 16)
