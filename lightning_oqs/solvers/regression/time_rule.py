"""A rule of third order that needs the slope with care at only one point of each step."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class TimeRule:
    """In units of the step, y(0) = 1 is known, and so is the `earlier` value y(-ratio).

    Both formulas draw a parabola through these two that has a given slope at one point. With the
    slope at `middle`, its value at 1 is exact for cubics too. A ratio of 0 means that nothing
    earlier is known; they are then Euler's rule and the midpoint rule.

    With even steps the pair is stable for turns of up to 1.5 radians, and for decays of up to 1.1.
    A `lead` takes the slope that much later. It costs an order, and damps fast turns.
    """

    ratio: float
    lead: float = 0.0

    @property
    def middle(self) -> float:
        """Where the cubic that vanishes at -ratio, 0 and 1 has no slope, plus the `lead`."""
        if not (ratio := self.ratio):
            return 0.5
        return float(1 - ratio + (1 + ratio + ratio**2) ** 0.5) / 3 + self.lead

    def predict(self, at: float, first_slope: Tensor, earlier: Tensor) -> Tensor:
        """y(at), from the slope at 0."""
        return self._parabola(at, 0.0, first_slope, earlier)

    def correct(self, middle_slope: Tensor, earlier: Tensor) -> Tensor:
        """y(1), from the slope at `middle`."""
        return self._parabola(1.0, self.middle, middle_slope, earlier)

    def spans(self, at: float, where: float) -> list[tuple[float, float, float]]:
        """(start, end, factor): the mean of a fast L that takes the place of L(`where`) in y(`at`).

        With it the formula holds the exact integral of L, however L oscillates.
        """
        bend = self._bend(at, where)
        scale = at + bend * self.ratio
        return [(0.0, at, 1 / scale), *([(-self.ratio, 0.0, bend / scale)] if bend else [])]

    def _parabola(self, at: float, where: float, slope: Tensor, earlier: Tensor) -> Tensor:
        return 1 + at * slope + self._bend(at, where) * (earlier - 1 + self.ratio * slope)

    def _bend(self, at: float, where: float) -> float:
        ratio = self.ratio
        return at * (at - 2 * where) / (ratio**2 + 2 * where * ratio) if ratio else 0.0
