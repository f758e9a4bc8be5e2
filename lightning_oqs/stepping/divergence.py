"""Recognises a step that has gone wrong, and gives up after too many of them."""

import math

from lightning_oqs.errors import RunError
from lightning_oqs.solvers.base import Report, Step

_DIVERGED = 0.5  # twice the change that a step is allowed
_MOST_RETRIES = 6


def has_diverged(report: Report) -> bool:
    worst = max(report.misfit, 2 * (report.truncation - report.misfit))
    return not all(map(math.isfinite, report)) or worst > _DIVERGED


def check_retries(failures: int, step: Step, report: Report) -> None:
    if failures > _MOST_RETRIES:
        raise RunError(
            f"the step from time {step.start:g} diverged {failures} times, at last with length "
            f"{step.length:.3g} and misfit {report.misfit:.3g}; raise `accuracy`, or remove the "
            "keys under `solver` to get the defaults"
        )
