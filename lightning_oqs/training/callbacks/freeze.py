"""Keeps the previous step's network as p_θ(t)."""

from typing import Any

from pytorch_lightning import Callback, Trainer


class FreezePrevious(Callback):
    """Copies the network before a step, or takes it back to the copy if the step is a retry."""

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        if pl_module.course.progress.clock.retries:
            pl_module.state.load_state_dict(pl_module.frozen.state_dict())
        else:
            pl_module.earlier.load_state_dict(pl_module.frozen.state_dict())
            pl_module.frozen.load_state_dict(pl_module.state.state_dict())
