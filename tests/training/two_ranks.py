"""Steps of each solver in Lightning's DDP, on fixed samples that the ranks split between them."""

import contextlib
import os

import torch
from pytorch_lightning import Callback, Trainer
from support.running import QUIET, solve
from support.systems import random_system, ring

from lightning_oqs import Config, RunError, TimeStep, ranks
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.solvers.regression.table import TableProduct
from lightning_oqs.training import watchdog

STEP = {"time": {"end": 0.1, "step": 0.1}}
SEARCH = {"task": "steady_state", "steady": {"method": "variational", "iterations": 2}}
HOPELESS = {"iterations": 2, "learning_rate": 1e6}
CASES = [
    (STEP, {"path": "sampled"}),
    (STEP, {"path": "table"}),
    (STEP, {"path": "sampled", "method": "paper"}),
    (SEARCH, {"path": "table"}),
]


class Plain(TimeStep):
    """SOAP would hide the size of a gradient, and magnify rounding."""

    def _adopt(self, simulation):
        super()._adopt(simulation)
        self.integrator.optimizer = torch.optim.SGD(self.state.parameters())


class Gradients(Callback):
    def __init__(self):
        self.found = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.found.append(torch.cat([w.grad.flatten() for w in module.state.parameters()]))


def share_fixed_samples(patch):
    for owner in (Distribution, TableProduct):

        def sample(self, count, random, own=owner.sample):
            joined = own(self, count * ranks.count(), torch.Generator().manual_seed(1))
            return joined[int(os.environ.get("RANK", "0")) :: ranks.count()]

        patch(owner, "sample", sample)
    # Small chunks, so that the gradients which are summed outside DDP's hooks take part too.
    patch(Distribution, "chunk", property(lambda self: 10))


def gradients(devices):
    found = []
    for k, (task, solver) in enumerate(CASES):
        system = ring(jumps=random_system(0)["jumps"], initial=["+x", "-y", "+z"])
        effort = {"samples": 48, "iterations": 2, "povm": "cube", **solver}
        watch = Gradients()
        Trainer(
            **QUIET,
            max_epochs=2,
            devices=devices,
            callbacks=[watch],
            default_root_dir=f"{devices}-{k}",
        ).fit(Plain(Config(system=system, solver=effort, companion=False, **task)))
        found.append(torch.stack(watch.found))
    return found


if __name__ == "__main__":
    watchdog.GRACE = 2  # The error below must not be held against the fits after it.
    with contextlib.suppress(RunError):
        solve(ring(), trainer={"devices": 2}, time={"end": 1}, solver=HOPELESS)
    share_fixed_samples(setattr)
    torch.save(gradients(2), f"rank{os.environ['RANK']}.pt")
