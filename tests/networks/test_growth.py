"""A stored network in a new problem."""

import numpy as np
import pytest
import torch
from support.dense import problem_of
from support.systems import plane, ring

from lightning_oqs import Config, InputError, TimeStep
from lightning_oqs.networks.layout import slot_matrix
from lightning_oqs.planning.stored import StoredState, check_stored_network
from lightning_oqs.solvers.regression.sampled import SampledSolver

FIELD = [{"op": "Y", "strength": 0.5}]
DISORDER = [*ring()["hamiltonian"], {"op": "Z", "strength": np.linspace(0, 1, 16).tolist()}]
ALL_PAIRS = [{"op": "XX", "strength": 0.1, "power": 0}]
DIPOLES = [{"op": "XX", "strength": 0.5, "power": 3}]
BRIDGE = [{"op": "XX", "strength": 2, "sites": [[k, k + 15] for k in range(15)]}]
SAMPLED = {"solver": {"path": "sampled"}}
CHANGES = {
    "first couplings": (ring(14, hamiltonian=FIELD), {}, ring(14), {}),
    "unlike spins": (ring(14, hamiltonian=FIELD, initial=["+x", "-z"] * 7), {}, ring(14), {}),
    "further couplings": (ring(30), {}, ring(30, hamiltonian=ALL_PAIRS), {}),
    "pooling": (ring(52), {"network": {"window": 2}}, ring(52), {}),
    "pooled spins": (ring(52), {}, ring(52), {"network": {"window": "all"}}),
    "disorder": (plane(4, 4), {"network": {"window": 1}}, plane(4, 4, hamiltonian=DISORDER), {}),
    "unlike pairs": (ring(14, hamiltonian=ALL_PAIRS), {}, ring(14, hamiltonian=DIPOLES), {}),
    "more accuracy": (ring(14), {"accuracy": 0.02}, ring(14), {"accuracy": 30}),
    "whole window": (
        ring(30),
        {"network": {"window": 4}},
        ring(30),
        {"network": {"window": "all", "width": 48}},
    ),
    "two layers": (ring(4), {"network": {"layers": 2, "width": 8}, **SAMPLED}, ring(4), SAMPLED),
    "table": (ring(3), {"accuracy": 0.1}, ring(3), {"accuracy": 10}),
    "onto the table": (ring(6), SAMPLED, ring(6), {}),
    "one spin": (ring(1, hamiltonian=FIELD), {}, ring(1, hamiltonian=FIELD), {"accuracy": 10}),
}


def checkpoint_of(problem):
    checkpoint = problem.stored()
    checkpoint["oqs"] |= {"last_row": {}, "config": problem.config.model_dump()}
    return checkpoint


def started_from(old, system, **settings):
    system, checkpoint = system | {"initial": {"checkpoint": "old"}}, checkpoint_of(old)
    check_stored_network(
        Config(system=system, time={"end": 1}, **settings), checkpoint["oqs"], False
    )
    return problem_of(system, stored=StoredState(checkpoint, is_resumed=False), **settings)


def slots_of(problem):
    return slot_matrix(problem.state.network.layout)


def separates(finer, coarser):
    """Whether entries that differ in `coarser` differ in `finer` too."""
    return len(set(zip(finer.tolist(), coarser.tolist(), strict=True))) == len(set(finer.tolist()))


@pytest.mark.parametrize("change", CHANGES)
def test_a_stored_network_gains_all_that_a_new_one_has_and_keeps_its_distribution(change):
    before, old_settings, after, settings = CHANGES[change]
    old = problem_of(before, scramble=0.1, **old_settings)
    grown, fresh = started_from(old, after, **settings), problem_of(after, **settings)
    samples = torch.randint(4, (40, old.state.size), dtype=torch.uint8)
    network, new = grown.state.network, fresh.state.network
    torch.testing.assert_close(network(samples), old.state.network(samples), atol=2e-5, rtol=0)
    needed = slots_of(fresh) >= 0
    assert (slots_of(grown)[needed] >= 0).all()
    assert separates(slots_of(grown)[needed], slots_of(fresh)[needed])
    assert separates(network.kind, new.kind)
    assert network.is_pooled >= new.is_pooled
    assert network.width >= new.width
    assert network.blocks >= new.blocks


def test_every_new_weight_can_be_trained():
    old = problem_of(ring(14), scramble=0.1, accuracy=0.02, network={"window": 1})
    state = started_from(old, ring(14)).state
    optimizer = torch.optim.SGD(state.parameters(), lr=0.01)
    samples = torch.randint(4, (200, 14), dtype=torch.uint8)
    for _ in range(3):
        optimizer.zero_grad()
        state.log_prob(samples).mean().backward()
        optimizer.step()
    assert all(weight.grad.count_nonzero() == weight.numel() for weight in state.parameters())


def test_the_window_spans_the_old_and_the_new_couplings_together():
    """Couplings along the rows and then along the columns correlate diagonal neighbours."""

    def coupled(step):
        pairs = [[k, k + step] for k in range(16 - step) if step == 4 or k % 4 < 3]
        return ring(
            lattice={"shape": [4, 4]}, hamiltonian={"op": "XX", "strength": 1, "sites": pairs}
        )

    window = {"network": {"window": 2}}
    rows, columns = (problem_of(coupled(step), **window) for step in (1, 4))
    assert slots_of(rows)[5, 0] == slots_of(columns)[5, 0] == -1
    assert slots_of(started_from(rows, coupled(4), **window))[5, 0] >= 0


def test_a_new_coupling_between_distant_spins_raises_their_attention_weight():
    def prior(problem):
        return float(problem.state.network.priors[slots_of(problem)[20, 5]])

    bridged = ring(30, hamiltonian=[*ring()["hamiltonian"], *BRIDGE])
    old = problem_of(ring(30), scramble=0.1)
    assert prior(started_from(old, bridged)) == prior(problem_of(bridged)) > 2 * prior(old)


@pytest.mark.parametrize("key", ["window", "width"])
def test_a_stored_network_cannot_shrink(key):
    with pytest.raises(InputError, match=f"network.{key}"):
        started_from(problem_of(ring(30)), ring(30), network={key: 8})


def test_a_network_of_the_table_path_is_too_shallow_for_the_sampled_path():
    (warning,) = started_from(problem_of(ring(6)), ring(6), **SAMPLED).plan.warnings
    assert "cannot be deepened" in warning


@pytest.mark.parametrize(("povm", "count"), [("cube", 1), ("blurred", 0)])
def test_a_povm_that_a_new_field_would_defeat_gives_a_warning(povm, count):
    old, turning = (
        problem_of(ring(14), solver={"povm": povm}),
        ring(14, hamiltonian=FIELD, jumps=[]),
    )
    assert problem_of(turning).povm.name == "blurred"
    assert len(started_from(old, turning).plan.warnings) == count
    probe = {"time": 0, "kraus": [[[1, 0], [1, 1]]], "sites": 0, "postselect": True}
    assert not started_from(old, ring(14, operations=[probe])).plan.warnings


def test_a_state_that_is_stored_on_another_device_is_rebuilt_on_the_cpu():
    class OnDevice:
        """Like a tensor on a GPU, it is of no use beside those on the CPU until it is moved."""

        def __init__(self, tensor):
            self.cpu = lambda: tensor

    run = problem_of(ring(16, hamiltonian=DISORDER), scramble=0.1)
    saved = run.stored()
    saved["state_dict"] = {key: OnDevice(value) for key, value in saved["state_dict"].items()}
    copy = run.cheaper(SampledSolver, 1, StoredState(saved, is_resumed=True), has_own_start=False)
    torch.testing.assert_close(copy.state.state_dict(), run.state.state_dict())


def test_building_a_network_leaves_the_random_numbers_of_the_caller_alone(monkeypatch):
    seeds, state = [], torch.get_rng_state()
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    old = TimeStep(Config(system=ring(), time={"end": 1}), seed=3).problem
    started_from(old, ring(), accuracy=10)
    assert not seeds
    assert torch.equal(torch.get_rng_state(), state)
