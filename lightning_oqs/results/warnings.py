"""The reasons to distrust a finished run. Each names the observables, the time and a remedy."""

from collections.abc import Iterator

from lightning_oqs.config.settings import Config
from lightning_oqs.estimators.error_model import WARNING_LEVEL
from lightning_oqs.problem import Problem
from lightning_oqs.stepping.progress import Progress
from lightning_oqs.stepping.stages import SteadyStage

_NAMES_SHOWN = 6


def warnings_for(
    problem: Problem,
    progress: Progress,
    errors: dict[str, float],
    doubted: dict[str, float],
    steady: SteadyStage | None,
) -> list[str]:
    """From the largest error of each observable, and from those beyond their warning levels.

    `steady` is the last stage of a search.
    """
    warnings = [*_on_doubts(problem.config, progress, doubted, steady)]
    warnings += _on_tolerance(problem.config, errors)
    warnings += problem.inherited_warnings
    doubts = progress.doubts
    if doubts.unphysical:
        name, (time, value) = min(doubts.unphysical.items(), key=lambda item: item[1][0])
        warnings.append(
            f"No state can have some of the values of {_listed(list(doubts.unphysical))}: at time "
            f"{time:.3g}, {name} is {value:.4g}, outside its range. {_remedy(problem.config)}."
        )
    if doubts.overstepped_at is not None:
        warnings.append(
            f"From time {doubts.overstepped_at:.3g} `time.step` is too long for the couplings; "
            "any step that diverged was shortened. Remove the key to let it adapt."
        )
    if path := problem.window.unseen_path(problem.state.network):
        warnings.append(
            f"Spin waves can cross about {path:.0f} couplings, far more than the network sees. "
            "Any value may be off by more than its error. Run again with `network.window: all`."
        )
    for key, reason in problem.survey.unresolved.items():
        warnings.append(
            f"system.{key}.envelope {reason}, so a pulse may have been missed, and any observable "
            "may be wrong. List the start of each pulse in `times`, or give it as a named shape."
        )
    return warnings


def _on_doubts(
    config: Config, progress: Progress, doubted: dict[str, float], steady: SteadyStage | None
) -> Iterator[str]:
    if steady and not steady.has_converged():
        when = f" by time {progress.time:.3g}" if progress.time else ""
        yield f"The steady state has not converged{when}: {steady.obstacle()}."
    if doubted and not (steady and steady.unrelaxed()):
        where = "In the steady state" if steady else f"From time {progress.doubts.since:.3g}"
        names = _worst_first(doubted)
        yield (
            f"{where}, {_listed(names)} may be off by more than {WARNING_LEVEL:g}, "
            f"and {names[0]} by about {doubted[names[0]]:.2g}. {_remedy(config)}."
        )


def _worst_first(errors: dict[str, float]) -> list[str]:
    return sorted(errors, key=lambda name: -errors[name])


def _on_tolerance(config: Config, errors: dict[str, float]) -> Iterator[str]:
    if config.tolerance is not None and (worst := max(errors.values())) > config.tolerance:
        missed = [name for name in _worst_first(errors) if errors[name] > config.tolerance]
        fix = f"Resume with `max_accuracy: {4 * config.accuracy:g}`"
        if config.next_accuracy is not None:
            fix = f"Run again with `accuracy: {config.next_accuracy:g}`"
        yield (
            f"The tolerance, {config.tolerance:g}, is not met in {_listed(missed)}"
            f": at `accuracy: {config.accuracy:g}` the largest error is {worst:.2g}. {fix}."
        )


def _remedy(config: Config) -> str:
    """`accuracy` cannot raise what the user has fixed."""
    settings = {
        "time.step": config.time.step,
        "network.width": config.network.width,
        "solver.samples": config.solver.samples,
        "solver.iterations": config.solver.iterations,
        "solver.measurement_samples": config.solver.measurement_samples,
    }
    fixed = [f"`{key}`" for key, value in settings.items() if value is not None]
    if config.steady.method in ("variational", "fixed_point"):
        return "Run again with `steady.method: evolution`"
    without = f" and without {_listed(fixed)}" if fixed else ""
    return f"Run again with `accuracy: {4 * config.accuracy:g}`{without}"


def _listed(names: list[str]) -> str:
    if len(names) > _NAMES_SHOWN:
        names = [*names[: _NAMES_SHOWN - 1], f"{len(names) - _NAMES_SHOWN + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
