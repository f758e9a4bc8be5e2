"""The frozen record of all numerical choices of a run."""

from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from lightning_oqs.config.settings import SteadySettings, TimeSettings
from lightning_oqs.networks.base import Architecture
from lightning_oqs.networks.conditioning import Inputs
from lightning_oqs.networks.layout import Layout
from lightning_oqs.planning.budget import Budget
from lightning_oqs.planning.effort import Effort
from lightning_oqs.planning.measurement import MeasurementPlan
from lightning_oqs.planning.memory import Need
from lightning_oqs.planning.steps import StepLimits
from lightning_oqs.planning.targets import Targets
from lightning_oqs.planning.window import Window
from lightning_oqs.schema import Spec


@dataclass(frozen=True)
class Plan:
    """How a run is solved. The solvers and the integrator read this in place of the config.

    Attributes:
        solver: The name of the method of the time steps, as in `solver.method`.
        on_table: Whether sums run over all outcomes, and not over samples.
        is_rotating: Whether the state is held in a frame that rotates with the fields.
        architecture: The kind, width and depth of the network, and its POVM.
        window: How each token attends to the earlier spins.
        targets: What a sampled step fits the network to. Other solvers have none.
        budget: The samples and updates of each fit.
        effort: How that budget follows the misfit and the overfitting.
        steps: The limits on the length of a time step.
        measurement: The samples behind each row of observables, and what else is measured.
        has_companion: Whether a second solution measures the errors.
        time: The span of the run, and the times at which a step must end.
        search: How a steady state is sought, or None if the run goes to a given time.
        reasons: For each choice, its title and a sentence that states and explains it.
        warnings: The ways in which a stored network falls short of what this run would choose.
        layout: The window as the network's wiring, with the weights that tokens share. A stored
            network that stays as it is needs none.
        inputs: The variables of a family that each token takes. A single system has none.
        memory: An estimate of what each rank holds, besides its samples.
    """

    solver: str
    on_table: bool
    is_rotating: bool
    architecture: Architecture
    window: Window
    targets: Targets | None
    budget: Budget
    effort: Effort
    steps: StepLimits
    measurement: MeasurementPlan
    has_companion: bool
    time: TimeSettings = field(repr=False)
    search: SteadySettings | None
    reasons: tuple[tuple[str, str], ...]
    warnings: tuple[str, ...]
    layout: Layout | None = field(repr=False)
    inputs: Inputs | None = field(default=None, repr=False)
    memory: tuple[Need, ...] = field(default=(), repr=False)

    @property
    def turns_between_rows(self) -> bool:
        """Whether a line through the rows would hide a fast precession of the spins."""
        return self.is_rotating and self.search is None

    def to_dict(self) -> dict[str, Any]:
        """In plain types, for a checkpoint. It lacks the long fields that `repr` leaves out."""
        return _plain(self)


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in fields(value) if f.repr}
    if isinstance(value, tuple):
        return [*map(_plain, value)]
    return value.model_dump() if isinstance(value, Spec) else value
