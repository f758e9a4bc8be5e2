"""What reduces an error, by its cause."""

from lightning_oqs.config.settings import Config
from lightning_oqs.stepping.errors.warning_log import Cause

_NAMES_SHOWN = 6
# These errors do not shrink much when the effort grows.
_WITHOUT_REMEDY: dict[Cause, str] = {
    "start": (
        "The network could not hold the entangled initial state. It loses correlations that only "
        "many spins show together, as in a GHZ state, and no remedy is known"
    ),
    "misfit": (
        "The network could not follow the state, as happens when correlations of many spins build "
        "up in a nearly closed system. No remedy is known, so trust only the earlier times"
    ),
}


def remedy(config: Config, cause: Cause, samples: int) -> str:
    """One or two sentences without the last full stop. `samples` is the number in a measurement."""
    effort = _more_effort(config)
    # The fit of the start has its own number of updates, and no time step.
    is_fixed = config.network.width if cause == "start" else _fixed_keys(config)
    if cause in _WITHOUT_REMEDY and config.accuracy >= 1 and not is_fixed:
        return _WITHOUT_REMEDY[cause]
    return {
        "companion": f"The companion run has broken down, so the true error is unknown. {effort}",
        "stored": (
            "The error comes from the stored state that the run starts from. Compute that state "
            "again with a higher `accuracy`"
        ),
        "window": (
            "The correlations reach beyond the network's window. Run again with "
            "`network.window: all`"
        ),
        "partly_window": (
            f"{effort}. If correlations reach over more than a few bonds, set "
            "`network.window: all` first"
        ),
        "spline": (
            "The curve changes too fast between the values at which the scan is measured. Run "
            "again with a narrower `range`, or with more `points`"
        ),
        "sampling": (
            f"Most of that is sampling error, which `solver.measurement_samples: {4 * samples}` "
            "halves"
        ),
    }.get(cause, effort)


def _more_effort(config: Config) -> str:
    """`accuracy` cannot raise what the user has fixed."""
    if config.steady.method in ("variational", "fixed_point"):
        return "Run again with `steady.method: evolution`"
    without = f" and without {listed(fixed)}" if (fixed := _fixed_keys(config)) else ""
    return f"Run again with `accuracy: {4 * config.accuracy:g}`{without}"


def _fixed_keys(config: Config) -> list[str]:
    settings = {
        "time.step": config.time.step,
        "network.width": config.network.width,
        "solver.samples": config.solver.samples,
        "solver.iterations": config.solver.iterations,
        "solver.method": None if config.solver.method == "regression" else config.solver.method,
    }
    return [f"`{key}`" for key, value in settings.items() if value is not None]


def listed(names: list[str]) -> str:
    if len(names) > _NAMES_SHOWN:
        names = [*names[: _NAMES_SHOWN - 1], f"{len(names) - _NAMES_SHOWN + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
