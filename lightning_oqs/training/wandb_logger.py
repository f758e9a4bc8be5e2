"""A W&B logger that never prompts, and whose failures never reach the simulation."""

import logging
import netrc
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.loggers.logger import rank_zero_experiment
from pytorch_lightning.utilities import rank_zero_only

log = logging.getLogger(__name__)

PROJECT = "lightning-oqs"
_PATIENCE_SECONDS = 20.0


def logged_in(base_url: str) -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    try:
        return urlparse(base_url).netloc in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False


class _Nowhere:
    """Stands in for a W&B run that has failed, and drops whatever it is given."""

    def __getattr__(self, name: str) -> "_Nowhere":
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        return None


class SafeWandbLogger(WandbLogger):
    """Logs online if it can, offline if not, and under one run id through all resumptions."""

    def __init__(self, folder: Path, run_id: str, given: WandbLogger | None = None) -> None:
        """`given` is a logger of the user's, whose choices win over the defaults."""
        options = {
            "project": os.environ.get("WANDB_PROJECT", PROJECT),
            "id": run_id,
            "name": folder.name,
        }
        options["dir"] = str(folder)
        if given is not None:
            unset = (None, ".", "lightning_logs")
            options |= {
                key: value for key, value in given._wandb_init.items() if value not in unset
            }
            options |= {"mode": "offline"} if given._offline else {}
        super().__init__(prefix=given._prefix if given else "")
        self._options: dict[str, Any] = options
        self._run: Any = None

    @property
    @rank_zero_experiment
    def experiment(self) -> Any:
        if self._run is None:
            self._run = self._start()
        return self._run

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        try:
            super().log_metrics(metrics, step)
        except Exception as error:
            self._run = _give_up(error)

    def close(self, finished: bool) -> None:
        """Lightning's `finalize` leaves the run open."""
        try:
            if self._run is not None:
                self._run.finish(exit_code=int(not finished))
        except Exception as error:
            _give_up(error)

    def _start(self) -> Any:
        import wandb

        try:
            user = wandb.setup().settings
            options = {
                "mode": user.mode,
                "reinit": "create_new",
                "resume": "allow",
                **self._options,
            }
            patience = {"init_timeout": _PATIENCE_SECONDS, "finish_timeout": _PATIENCE_SECONDS}
            patience = {k: v for k, v in patience.items() if f"WANDB_{k.upper()}" not in os.environ}
            options.setdefault("settings", {"console": "off", "silent": True, **patience})
            if options["mode"] in ("online", "run", "shared"):
                reason = "There is no W&B login"
                if logged_in(user.base_url):
                    try:
                        run = wandb.init(**options)
                    except wandb.Error:
                        reason = "W&B did not accept the run"
                        wandb.teardown()  # Its background process would keep hold of the run id.
                    else:
                        log.info("W&B: %s", run.url)
                        return run
                log.warning(
                    "%s, so it logs offline; `wandb sync` uploads %s later.",
                    reason,
                    Path(options["dir"]) / "wandb",
                )
                options["mode"] = "offline"
            return wandb.init(**{**options, "resume": None})
        except Exception as error:
            return _give_up(error)


def _give_up(error: Exception) -> _Nowhere:
    log.warning("W&B failed (%s). The run goes on, and its folder holds all results.", error)
    return _Nowhere()
