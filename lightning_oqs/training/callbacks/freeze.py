"""Keeps the previous step's network as p_θ(t)."""

from pytorch_lightning import Callback, LightningModule, Trainer

from lightning_oqs.training.module import stepping


class FreezePrevious(Callback):
    """Copies the network before a step. A second attempt at that step keeps the same copy."""

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = stepping(pl_module)
        if not module.progress.step_under_way:
            module.earlier.load_state_dict(module.frozen.state_dict())
            module.frozen.load_state_dict(module.state.state_dict())
            module.progress.step_under_way = True
