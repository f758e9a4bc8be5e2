"""Keeps the previous step's network as p_θ(t)."""

from pytorch_lightning import Callback, LightningModule, Trainer

from lightning_oqs.training.module import stepping


class FreezePrevious(Callback):
    """A Lightning callback that copies the network before each step, as the fixed p(t).

    The step then trains p(t + h) against that copy, which a second attempt keeps. Every run adds
    this callback, unless it is given one, such as a subclass of yours. It takes no arguments.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> trainer = {"callbacks": [oqs.FreezePrevious()]}
        >>> result = oqs.evolve(atom, 0.1, time={"step": 0.1}, trainer=trainer)
        >>> result.times
        array([0. , 0.1])
    """

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        stepping(pl_module).integrator.freeze()
