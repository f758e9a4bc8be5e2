"""The reasons to distrust a finished run, each with its remedy."""

from lightning_oqs.estimators.error_model import CALIBRATION
from lightning_oqs.stepping.progress import Progress
from lightning_oqs.stepping.stages import SteadyStage


def warnings_for(progress: Progress, accuracy: float, steady: SteadyStage | None) -> list[str]:
    """`steady` is the last stage of a search for a steady state, and None for dynamics."""
    warnings, doubts, error = [], progress.doubts, progress.last_row["network_error"]
    remedy = f"Run again with `accuracy: {4 * accuracy:g}` and compare"
    if steady and not steady.has_converged():
        warnings.append(
            f"The steady state has not converged: the observables still move; {steady.remedy}."
        )
    if steady and error > CALIBRATION.warning_level:
        warnings.append(
            "The network holds the steady state poorly: sx, sy and sz may be off by about "
            f"{error:.2g}. {remedy}."
        )
    if not steady and doubts.since is not None:
        warnings.append(
            f"From time {doubts.since:.3g} the network cannot follow the state: sx, sy and sz may "
            f"be off by about {doubts.worst_error:.2g}. {remedy}, or end earlier."
        )
    if doubts.overstepped_at is not None:
        warnings.append(
            f"From time {doubts.overstepped_at:.3g} `time.step` is too long for the couplings; "
            "any step that diverged was shortened. Remove the key to let it adapt."
        )
    return warnings
