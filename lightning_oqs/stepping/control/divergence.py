"""Recognises a step that has gone wrong, and gives up after too many of them."""

import math

from lightning_oqs.errors import RunError
from lightning_oqs.solvers.base import Report, Step

_DIVERGED = 0.5  # This is twice the change that a step is allowed.
_MOST_RETRIES = 6
# In a late step of a 10 x 10 lattice a sound fit leaves a misfit of up to 1.2 times the change. One
# with 4.4 times the change, and a misfit of 0.07, halved the correlations.
_MOST_MISFIT_OVER_CHANGE, _HARMLESS_MISFIT = 1.5, 0.02
_MOST_REFITS = 2


def has_diverged(report: Report) -> bool:
    worst = max(report.misfit, 2 * (report.truncation - report.misfit))
    return not all(map(math.isfinite, report)) or worst > _DIVERGED


def is_worth_refitting(step: Step, report: Report) -> bool:
    """Whether the misfit is well above the change, so that the fit has moved away from its target.

    The optimiser has then destroyed what earlier steps had built, and no later step restores it.
    """
    is_worse = report.misfit > max(_MOST_MISFIT_OVER_CHANGE * report.change, _HARMLESS_MISFIT)
    return is_worse and step.retries < _MOST_REFITS


def check_retries(failures: int, step: Step, report: Report) -> None:
    if failures > _MOST_RETRIES:
        raise RunError(
            f"the step from time {step.start:g} diverged {failures} times, at last with length "
            f"{step.length:.3g} and misfit {report.misfit:.3g}; raise `accuracy`, or remove the "
            "keys under `solver` to get the defaults"
        )
