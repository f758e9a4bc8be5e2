"""The reasons to distrust a finished run. Each names the observables, the time and a remedy."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.physics.observables.truncation import levels_to_try
from lightning_oqs.physics.sites.povm import MOST_LEVELS
from lightning_oqs.results.remedies import listed, remedy
from lightning_oqs.stepping.errors.warning_log import Cause
from lightning_oqs.stepping.simulation import Simulation

_NARROWER_SCAN = " The range may also be too wide for one network; then scan that part on its own."


def warnings_for(
    simulation: Simulation,
    errors: dict[str, float],
    above_level: dict[str, float],
    points: dict[str, list[int]],
) -> list[str]:
    """From the largest error of each observable, and from those above their warning levels.

    In a scan, `points` has those at which each observable is above its level.
    """
    config, log = simulation.problem.config, simulation.error_bars.log
    progress, steady = simulation.integrator.progress, simulation.integrator.steady_stage
    causes = _causes(simulation, above_level)

    def remedy_for(name: str) -> str:
        return remedy(config, causes.get(name, "accuracy"), simulation.measurements.samples)

    warnings = []
    if steady and not steady.has_converged(progress):
        when = f" by time {progress.time:.3g}" if progress.time else ""
        warnings.append(f"The steady state has not converged{when}: {steady.obstacle(progress)}.")
    if not (steady and steady.unrelaxed()):
        for time, names in _by_cause(causes, log.since):
            where = "In the steady state" if steady else f"From time {time:.3g}"
            worst, *others = names
            rest = f", and {listed(others)} by up to as much" if others else ""
            part = _part_of_scan(simulation, [k for name in names for k in points.get(name, ())])
            is_too_wide = part and causes[worst] in ("accuracy", "misfit")
            warnings.append(
                f"{where}, {part}{worst} may be off by about {above_level[worst]:.2g}{rest}. "
                f"{remedy_for(worst)}.{_NARROWER_SCAN if is_too_wide else ''}"
            )
    if config.tolerance is not None and max(errors.values()) > config.tolerance:
        missed = [name for name in _worst_first(errors) if errors[name] > config.tolerance]
        is_of_effort = causes.get(missed[0], "accuracy") in ("accuracy", "sampling")
        warnings.append(
            f"The tolerance, {config.tolerance:g}, is not met in {listed(missed)}: at `accuracy: "
            f"{config.accuracy:g}` the largest error is {errors[missed[0]]:.2g}. "
            f"{_next_attempt(config) if is_of_effort else remedy_for(missed[0])}."
        )
    warnings += simulation.provenance.inherited_warnings
    if log.unphysical:
        name, (time, value) = min(log.unphysical.items(), key=lambda item: item[1][0])
        warnings.append(
            f"No state can have some of the values of {listed(list(log.unphysical))}: at time "
            f"{time:.3g}, {name} is {value:.4g}, outside its range. {remedy_for(name)}."
        )
    if (overstepped_at := simulation.integrator.controller.state.overstepped_at) is not None:
        warnings.append(
            f"From time {overstepped_at:.3g} `time.step` is too long for the fastest "
            "frequency or rate of the system; any step that diverged was shortened. Remove the "
            "key to let it adapt."
        )
    return [*warnings, *_on_truncation(simulation), *_on_the_problem(simulation)]


def _part_of_scan(simulation: Simulation, points: list[int]) -> str:
    """Such as "for g from 1.25 to 2, ": the least box that holds these points, if any."""
    if not (points and (grid := simulation.measurements.grid)):
        return ""
    spans = [
        f"{name} from {own.min():g} to {own.max():g}" if np.ptp(own) else f"{name} = {own[0]:g}"
        for name, own in zip(simulation.problem.family.scanned, grid.points[points].T, strict=True)
    ]
    return f"for {listed(spans)}, "


def _causes(simulation: Simulation, above_level: dict[str, float]) -> dict[str, Cause]:
    """Worst first. The columns of one observable share their errors, so they get one cause.

    It is that of the worst column. But correlations beyond the window also spoil those within it.
    """
    measurements, noted = simulation.measurements, simulation.error_bars.log.causes
    families = dict(zip(measurements.names, measurements.families, strict=True))
    of_family: dict[str, Cause] = {}
    for name in (names := _worst_first(above_level)):
        cause = noted.get(name, "accuracy")
        so_far = of_family.setdefault(families[name], cause)
        if cause == "window" and so_far in ("accuracy", "partly_window"):
            of_family[families[name]] = cause
    return {name: of_family[families[name]] for name in names}


def _by_cause(causes: dict[str, Cause], since: dict[str, float]) -> list[tuple[float, list[str]]]:
    """For each cause, its first time and its observables. The earliest comes first."""
    groups = defaultdict(list)
    for name, cause in causes.items():
        groups[cause].append(name)
    timed = [(min(since.get(name, 0.0) for name in names), names) for names in groups.values()]
    return sorted(timed, key=lambda group: group[0])


def _worst_first(errors: dict[str, float]) -> list[str]:
    return sorted(errors, key=lambda name: -errors[name])


def _next_attempt(config: Config) -> str:
    if config.next_accuracy is None:
        return f"Resume with `max_accuracy: {4 * config.accuracy:g}`"
    return f"Run again with `accuracy: {config.next_accuracy:g}`"


def _on_truncation(simulation: Simulation) -> Iterator[str]:
    if not (found := simulation.error_bars.log.truncation):
        return
    site = max(found, key=lambda site: found[site][1])
    levels, (_, top, below) = simulation.problem.generator.space.dimensions[site], found[site]
    first = min(time for time, *_ in found.values())
    where = "In the steady state" if simulation.plan.search else f"From time {first:.3g}"
    others = f" So is that of {len(found) - 1} other site(s)." if len(found) > 1 else ""
    enough = min(levels_to_try(levels, top, below), MOST_LEVELS)
    fix = f"Run again with `boson: {enough}` in `system.site`"
    if levels == MOST_LEVELS:
        fix = "No site can have more levels. Displace the mode by its mean field, or drive it less"
    yield (
        f"{where}, the highest Fock state of site {site} is occupied, with a population of up to "
        f"{top:.2g}.{others} The errors do not include the effect of keeping only {levels} levels. "
        f"{fix}, unless that truncation is part of your model."
    )


def _on_the_problem(simulation: Simulation) -> Iterator[str]:
    for key, reason in simulation.problem.equation.model.survey.unresolved.items():
        yield (
            f"system.{key}.envelope {reason}, so a pulse may have been missed, and any observable "
            "may be wrong. List the start of each pulse in `time.outputs` (the `times` of "
            "`evolve`), or give it as a named shape."
        )
