"""The command that sets up a W&B workspace."""

import os
from typing import Any

from lightning_oqs.cli.usage import quick_parser
from lightning_oqs.errors import InputError, RunError
from lightning_oqs.physics.sites.qubit import SPINS
from lightning_oqs.training import private_api
from lightning_oqs.training.wandb_logger import PROJECT

# Saving under one name replaces the view, where a new name would add another.
_VIEW = "lightningoqs"
_PICTURES = {
    "curves": "Observables with their error bands",
    "scan": "Curves and phase diagrams of a scan",
    "maps": "On the lattice and over the Brillouin zone",
    "system": "Sites and couplings",
}


def workspace(entity: str, project: str, observables: list[str]) -> Any:
    try:
        from wandb_workspaces import workspaces
        from wandb_workspaces.reports import v2 as reports
    except ImportError:
        raise InputError(
            "the dashboard needs an extra package: pip install wandb-workspaces"
        ) from None

    def lines(y: list[str], x: str = "time", log: bool = False) -> Any:
        return reports.LinePlot(title=y[0], x=x, y=[*y], log_y=log)

    names = [*SPINS, *observables]
    sections = {
        "Pictures": [
            reports.MediaBrowser(title=title, media_keys=[f"pictures/{key}"], num_columns=1)
            for key, title in _PICTURES.items()
        ],
        "Observables": [
            lines([name, f"lower/{name}", f"upper/{name}", f"{name}_exact"]) for name in names
        ],
        "Errors": [
            lines([f"errors/{name}" for name in names]),
            lines(["network_error"]),
            lines([f"{name}_err" for name in names]),
        ],
        "Loss": [lines(["loss"], log=True), lines(["fit_loss"], "iteration", log=True)],
        "Throughput": [lines(["samples_per_second"]), lines(["seconds_per_step"])],
    }
    return workspaces.Workspace(
        name="Open quantum system",
        entity=entity,
        project=project,
        sections=[workspaces.Section(name=n, panels=p, is_open=True) for n, p in sections.items()],
    )


def dashboard(args: list[str]) -> None:
    flags = quick_parser("dashboard").parse_args(args)
    project = flags.project or os.environ.get("WANDB_PROJECT", PROJECT)
    layout = workspace(flags.entity, project, flags.observables)
    import wandb

    try:
        logged_in = private_api.has_wandb_login(wandb.setup().settings.base_url)
    except wandb.Error as error:
        raise InputError(f"{error}; run `wandb login` again") from None
    if not logged_in:
        raise InputError("a dashboard lives on the W&B server; run `wandb login` first")
    try:
        private_api.identify_view(layout, f"nw-{_VIEW}-v", _saved_before(layout))
        print(layout.save().url)
    except Exception as error:
        raise RunError(f"W&B did not save the dashboard: {error}") from None


def _saved_before(layout: Any) -> Any | None:
    """The view that an earlier call has saved, if any.

    `from_url` reads only the path and query of the address, and asks the server of the login.
    """
    try:
        return layout.from_url(f"https://wandb.ai/{layout.entity}/{layout.project}?nw={_VIEW}")
    except ValueError:
        return None
