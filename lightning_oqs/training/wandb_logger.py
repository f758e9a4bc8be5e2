"""A W&B logger that never prompts, and whose failures never reach the simulation."""

import contextlib
import logging
import os
import secrets
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.loggers.logger import rank_zero_experiment
from pytorch_lightning.utilities import rank_zero_only

from lightning_oqs.training import private_api

log = logging.getLogger(__name__)

PROJECT = "lightning-oqs"
_PATIENCE_SECONDS = 20.0
_LIGHTNINGS_DEFAULTS = (None, ".", "lightning_logs")


class _Nowhere:
    """Stands in for a W&B run that has failed, and drops whatever it is given."""

    def __getattr__(self, name: str) -> "_Nowhere":
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        return None


class SafeWandbLogger(WandbLogger):
    """Logs online if it can, offline if not, and under one run id through all resumptions.

    Attributes:
        run_id: The id in use.
    """

    def __init__(
        self, folder: Path, run_id: str, in_study: bool, given: WandbLogger | None = None
    ) -> None:
        """The choices of `given`, a logger of the user's, come first, then the environment's.

        The runs of a study cannot share a chosen id, so it names their group.
        """
        options: dict[str, Any] = {
            "project": os.environ.get("WANDB_PROJECT") or PROJECT,
            "id": os.environ.get("WANDB_RUN_ID") or run_id,
            "name": os.environ.get("WANDB_NAME") or folder.name,
            "dir": str(folder),
        }
        own: dict[str, Any] = {}
        if given is not None:
            chosen = private_api.wandb_init_arguments(given)
            options |= {k: v for k, v in chosen.items() if v not in _LIGHTNINGS_DEFAULTS}
            own = private_api.wandb_logger_arguments(given)
        if in_study and options["id"] != run_id:
            options.setdefault("group", os.environ.get("WANDB_RUN_GROUP") or options["id"])
            options["id"] = run_id
        if in_study and options["name"] != folder.name:
            options["name"] += f"/{folder.name}"
        # `ModelCheckpoint` makes its default folder from these three.
        super().__init__(
            save_dir=options["dir"], project=options["project"], id=options["id"], **own
        )
        self._options, self._run = options, own.get("experiment")
        self._is_ours, self._in_study = self._run is None, in_study
        self.run_id: str = options["id"]

    @property
    @rank_zero_experiment
    def experiment(self) -> Any:
        if self._run is None:
            with self.surviving():
                self._run = self._callers_run() or self._start()
                private_api.attach_wandb_run(self, self._run)
        return self._run

    @property
    def version(self) -> str:
        return self.run_id

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        with self.surviving():
            super().log_metrics(metrics, step)

    @rank_zero_only
    def log_hyperparams(self, params: Any) -> None:
        with self.surviving():
            super().log_hyperparams(params)

    def after_save_checkpoint(self, checkpoint_callback: ModelCheckpoint) -> None:
        with self.surviving():
            super().after_save_checkpoint(checkpoint_callback)

    def finalize(self, status: str) -> None:
        with self.surviving():
            super().finalize(status)

    def close(self, failed: bool) -> None:
        """Lightning's `finalize` leaves the run open. One that the user brought stays so."""
        if self._run is None or not self._is_ours:
            return
        with self.surviving():
            try:
                self._run.finish(exit_code=int(failed))
            except TimeoutError:
                log.warning(
                    "W&B did not receive the whole run; `wandb sync --include-online %s` sends it.",
                    shlex.quote(str(self._run.settings.sync_dir)),
                )

    def _callers_run(self) -> Any:
        """The run that `wandb.init` has opened, which Lightning's own logger would also use."""
        import wandb

        run, latest = wandb.run, private_api.latest_open_wandb_run()
        if latest is not None and latest.id == self.run_id:
            run = latest
        if run is None or self._in_study:
            return None
        log.info("W&B: logging to the run %s, which is already open.", run.id)
        self._is_ours = False
        return run

    def _init(self, options: dict[str, Any]) -> Any:
        import wandb

        # Under a sweep agent, `wandb.init` would replace the id by the agent's one.
        session = wandb.setup().settings
        agents = session.sweep_id, session.launch
        if self._in_study:
            session.sweep_id, session.launch = None, False
        try:
            return wandb.init(**options)
        finally:
            session.sweep_id, session.launch = agents

    def _start(self) -> Any:
        import wandb

        user = wandb.setup().settings
        patience = {"init_timeout": _PATIENCE_SECONDS, "finish_timeout": _PATIENCE_SECONDS}
        patience = {k: v for k, v in patience.items() if f"WANDB_{k.upper()}" not in os.environ}
        settings = {"console": "off", "silent": True, "finish_timeout_raises": True, **patience}
        # `resume` also marks an offline part, so that `wandb sync` appends it to the parts before.
        defaults = {"mode": user.mode, "reinit": "create_new", "resume": "allow"}
        options = {**defaults, "settings": settings, **self._options}
        if options["mode"] in ("online", "run", "shared"):
            reason = "There is no W&B login"
            try:
                if private_api.has_wandb_login(user.base_url):
                    run = self._init(options)
                    log.info("W&B: %s", run.url)
                    return run
            except wandb.Error:
                reason = "W&B did not accept the run"
                # W&B's background process keeps hold of the id. Ending it would free that, but
                # would also end any run of the caller's.
                if private_api.latest_open_wandb_run() is not None:
                    options["id"] += f"-{secrets.token_hex(2)}"
                    reason += f" (this part gets the id {options['id']})"
                else:
                    wandb.teardown()
            parts = Path(options["dir"]) / "wandb"
            log.warning("%s, so it logs offline; `wandb sync %s` uploads it later.", reason, parts)
            options["mode"] = "offline"
        return self._init(options)

    @contextlib.contextmanager
    def surviving(self) -> Iterator[None]:
        """Turn any failure into one warning, and log nothing from then on."""
        try:
            yield
        except Exception as error:
            if not isinstance(self._run, _Nowhere):
                log.warning(
                    "W&B failed (%s). The run goes on; its folder holds all results.", error
                )
            self._run = _Nowhere()
