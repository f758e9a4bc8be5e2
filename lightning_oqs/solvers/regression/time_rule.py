"""A predictor and corrector of third order: Eqs. (D33) to (D38) of docs/derivation.md.

Only the corrector's slope needs many samples, and it is taken at a single point of the step.
"""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class TimeRule:
    """Extrapolates y(τ), where τ is the time since the start of the step in units of its length h.

    y(0) = 1 is known, and so is the `earlier` value y(-κ) at the start of the previous step. The
    predictor and the corrector both use the parabola through these two points that has a given
    slope y′ at τ₀:

        Y(τ; τ₀) = 1 + τ y′ + β [y(-κ) - 1 + κ y′],    β = τ (τ - 2τ₀) / (κ² + 2κτ₀).    (D33)

    With equal steps the rule is stable for oscillations of up to 1.5 radians in a step, and for
    decays of up to γh = 1.1.

    Attributes:
        ratio: κ, the length of the previous step over h. It is 0 if no earlier value is known. The
            predictor is then Euler's rule, and the corrector is the midpoint rule, as in (D37).
        shift: δ, by which the corrector's slope is taken later. A positive shift damps fast
            oscillations, and lowers the order to two. It has no effect if κ = 0.
    """

    ratio: float
    shift: float = 0.0

    @property
    def middle(self) -> float:
        """σ of (D36). Without a shift, a slope taken there makes the corrector exact for cubics."""
        if not (ratio := self.ratio):
            return 0.5
        return float(1 - ratio + (1 + ratio + ratio**2) ** 0.5) / 3 + self.shift

    def predict(self, at: float, first_slope: Tensor, earlier: Tensor) -> Tensor:
        """Y(`at`; 0), from the slope at the start of the step. For `at` = σ this is (D34)."""
        return self._parabola(at, 0.0, first_slope, earlier)

    def correct(self, middle_slope: Tensor, earlier: Tensor) -> Tensor:
        """Y(1; σ), from the slope at `middle`: (D35)."""
        return self._parabola(1.0, self.middle, middle_slope, earlier)

    def spans(self, at: float, slope_at: float) -> list[tuple[float, float, float]]:
        """The integrals in (D38), each as (start, end, factor), for Y(`at`; `slope_at`).

        In a rotating frame the slope uses Σ factor · ∫ L dτ in place of L(`slope_at`). Y then holds
        the exact integral of L from 0 to `at`, however fast L oscillates.
        """
        beta = self._earlier_weight(at, slope_at)
        scale = at + beta * self.ratio
        return [(0.0, at, 1 / scale), *([(-self.ratio, 0.0, beta / scale)] if beta else [])]

    def _parabola(self, at: float, slope_at: float, slope: Tensor, earlier: Tensor) -> Tensor:
        """Y(`at`; `slope_at`) of (D33)."""
        beta = self._earlier_weight(at, slope_at)
        return 1 + at * slope + beta * (earlier - 1 + self.ratio * slope)

    def _earlier_weight(self, at: float, slope_at: float) -> float:
        """β of (D33), the weight with which y(-κ) enters Y(`at`; `slope_at`)."""
        ratio = self.ratio
        return at * (at - 2 * slope_at) / (ratio**2 + 2 * slope_at * ratio) if ratio else 0.0
