"""Every use of a name that Lightning or W&B does not promise to keep.

Each function fails loudly if its name is gone, and the tests run them all.
"""

from typing import Any

from lightning_fabric.plugins.environments import ClusterEnvironment
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.strategies import DDPStrategy


def cluster_environment(trainer: Trainer) -> ClusterEnvironment:
    """The strategy for a single device does not have it."""
    return trainer._accelerator_connector.cluster_environment


def start_method(strategy: DDPStrategy) -> str:
    return strategy._start_method


def count_updates_from(trainer: Trainer, updates: int) -> None:
    """Carry `global_step` and the loggers' step on, while the count of epochs starts afresh."""
    loop = trainer.fit_loop.epoch_loop
    steps = loop.automatic_optimization.optim_progress.optimizer.step.total
    _replace(steps, ready=updates, completed=updates)
    _replace(loop, _batches_that_stepped=updates)


def wandb_init_arguments(logger: WandbLogger) -> dict[str, Any]:
    """What the logger would pass to `wandb.init`."""
    return {**logger._wandb_init, **({"mode": "offline"} if logger._offline else {})}


def wandb_logger_arguments(logger: WandbLogger) -> dict[str, Any]:
    """The arguments of its constructor that are its own, and not those of `wandb.init`."""
    return {
        "log_model": logger._log_model,
        "experiment": logger._experiment,
        "prefix": logger._prefix,
        "checkpoint_name": logger._checkpoint_name,
        "add_file_policy": logger.add_file_policy,
    }


def attach_wandb_run(logger: WandbLogger, run: Any) -> None:
    _replace(logger, _experiment=run)


def has_wandb_login(base_url: str) -> bool:
    """Whether wandb would find credentials. This neither prompts nor uses the network."""
    from wandb.sdk.lib import wbauth

    found = wbauth.authenticate_session(
        host=base_url, source="lightning-oqs", prompt=False, update_session=False
    )
    return found is not None


def latest_open_wandb_run() -> Any:
    """`wandb.run` does not know the runs that were started with `reinit="create_new"`."""
    import wandb

    return wandb.setup().most_recent_active_run


def identify_view(workspace: Any, name: str, existing: Any | None) -> None:
    """Have a workspace saved under a fixed name, in place of `existing` if there is one."""
    view_id = "" if existing is None else existing._internal_id
    _replace(workspace, _internal_name=name, _internal_id=view_id)


def _replace(owner: object, **values: Any) -> None:
    for name, value in values.items():
        getattr(owner, name)
        setattr(owner, name, value)
