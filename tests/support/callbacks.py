"""Callbacks that a test names on the command line, to watch or to disturb a real process."""

import atexit
import os
import signal
import time

import torch
from pytorch_lightning import Callback

from lightning_oqs.training import watchdog


class SaveReplica(Callback):
    """Stores what each rank holds. Rank 1 rounds differently, as another processor would."""

    def __init__(self):
        self.seen = {"samples": [], "gradients": [], "weights": []}

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.seen["samples"].append(batch["samples"])

    def on_before_optimizer_step(self, trainer, module, optimizer):
        weights = list(module.state.parameters())
        self.seen["gradients"].append(torch.cat([weight.grad.flatten() for weight in weights]))
        for weight in weights if trainer.global_rank else ():
            weight.grad *= 1 + 1e-7 * torch.randn_like(weight)

    def on_train_epoch_end(self, trainer, module):
        self.seen["weights"].append(torch.nn.utils.parameters_to_vector(module.state.parameters()))

    def on_train_end(self, trainer, module):
        wrapper = type(trainer.strategy.model).__name__
        torch.save({**self.seen, "wrapper": wrapper}, f"rank{trainer.global_rank}.pt")


class Impatient(Callback):
    """Shortens the watchdog's waits on this rank."""

    def __init__(self):
        watchdog.SILENCE = watchdog.GRACE = 3


class HangAsNccl(Impatient):
    """One rank fails, and the other waits where it would never notice, as it does in NCCL."""

    def __init__(self, failing: int, killed: bool = False):
        super().__init__()
        self.failing, self.killed = failing, killed

    def on_train_epoch_end(self, trainer, module):
        if trainer.current_epoch < 2:
            return
        time.sleep(2)  # The watchdogs have seen each other by now.
        if trainer.global_rank != self.failing:
            time.sleep(1800)
        if self.killed:
            os.kill(os.getpid(), signal.SIGKILL)
        raise ZeroDivisionError

    def on_fit_start(self, trainer, module):
        atexit.register(time.sleep, 1800)  # as `destroy_process_group` does
