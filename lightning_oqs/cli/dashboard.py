"""The command that sets up a W&B workspace."""

import argparse
import os
from typing import Any

from lightning_oqs.errors import InputError, RunError
from lightning_oqs.physics.observables import SPINS
from lightning_oqs.training import private_api
from lightning_oqs.training.wandb_logger import PROJECT

# Saving under one name replaces the view, where a new name would add another.
_VIEW = "lightningoqs"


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
        "Observables": [lines([name, f"{name}_exact"]) for name in names],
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
    """Create or update a W&B workspace with panels for all that a run logs."""
    parser = argparse.ArgumentParser("lightning-oqs dashboard", description=dashboard.__doc__)
    parser.add_argument("--entity", required=True, help="Your W&B user or team.")
    parser.add_argument("--project", default=os.environ.get("WANDB_PROJECT", PROJECT))
    parser.add_argument("--observables", nargs="*", default=[], help="Names besides sx, sy, sz.")
    flags = parser.parse_args(args)
    layout = workspace(flags.entity, flags.project, flags.observables)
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
    """`from_url` asks the server of the login. Of the address it reads only the path and query."""
    try:
        return layout.from_url(f"https://wandb.ai/{layout.entity}/{layout.project}?nw={_VIEW}")
    except ValueError:
        return None
