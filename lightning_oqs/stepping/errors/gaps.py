"""The network's error in each observable, from its gap to a companion run."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lightning_oqs.measuring.expectations import Estimates


@dataclass
class Gaps:
    """One number for each observable in each list. A checkpoint holds them.

    Attributes:
        smoothed: The mean of the gap over about three rows, with weights ½, ¼, …. An error lasts,
            and the companion's noise does not.
        pooled: What `add` returned last.
    """

    smoothed: list[float] = field(default_factory=list)
    pooled: list[float] = field(default_factory=list)

    def shrink(self, factors: np.ndarray) -> None:
        """Multiply the stored gaps of earlier steps by these `factors`."""
        if self.pooled:
            self.pooled = (factors * self.pooled).tolist()
        if self.smoothed:
            self.smoothed = (factors * self.smoothed).tolist()

    def add(
        self,
        own: Estimates,
        other: Estimates,
        is_exact: bool,
        families: Sequence[str],
        kept: float,
        units: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """The likely size of each gap between the two runs, without their sampling noise.

        A gap g can pass through zero by chance, so the size G is the largest of three estimates:

            G² = max(ḡ² - s²/3, ⟨g² - s²⟩, (`kept` · G_last)²).

        Here ḡ is `smoothed`, s is the sampling error of g, and ⟨·⟩ is the mean over its family.
        In that mean each gap is divided by its column's entry of `units`.
        """
        gaps, noise = own.values - other.values, np.hypot(own.errors, other.errors)
        smoothed = gaps if is_exact else (gaps + (self.smoothed or 0.0)) / 2
        _, family = np.unique(families, return_inverse=True)
        shared = np.bincount(family, (gaps**2 - noise**2) / units**2) / np.bincount(family)
        single = smoothed**2 - noise**2 / 3  # The mean keeps a third of the noise's variance.
        earlier = kept * np.array(self.pooled or np.zeros_like(gaps))
        pooled = np.sqrt(np.max([single, shared[family] * units**2, earlier**2], axis=0))
        self.smoothed, self.pooled = smoothed.tolist(), pooled.tolist()
        return pooled
