"""What a run on several ranks needs besides DDP's average of the gradients."""

from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from torch.nn.parallel import DistributedDataParallel

from lightning_oqs import ranks
from lightning_oqs.training import private_api
from lightning_oqs.training.module import stepping
from lightning_oqs.training.watchdog import WATCHDOG, Meeting


class KeepReplicasEqual(Callback):
    """Gives all ranks the first one's weights after each update.

    DDP relies on equal gradients giving equal updates. But unlike processors round differently,
    and SOAP's eigenvectors turn one rounding into a difference of 0.03 within a step.
    """

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # DDP would send all buffers before each update. Here they hold only the fixed wiring.
        wrapper = trainer.strategy.model
        fixed = stepping(pl_module).problem.plan.architecture.kind in ("lattice", "paper")
        if isinstance(wrapper, DistributedDataParallel) and fixed:
            wrapper.broadcast_buffers = False

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        ranks.copy_first(list(stepping(pl_module).state.parameters()))


class WatchRanks(Callback):
    """Runs the watchdog for the time of a fit."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        WATCHDOG.start(Meeting.of(private_api.cluster_environment(trainer)))

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        trainer.strategy.barrier()  # A rank that stopped early would be taken for dead.
        WATCHDOG.stop()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        WATCHDOG.fail()
