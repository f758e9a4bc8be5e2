"""The numbers that a run reports, apart from the folder that they came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lightning_oqs.results.state import Estimate


@dataclass(frozen=True, repr=False)
class Curves:
    """The numbers of a `Result`, without its folder. The fields are described there."""

    times: np.ndarray
    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    network_error: np.ndarray
    loss: np.ndarray
    summary: dict[str, Any]
    total_errors: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    scan: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)

    @property
    def warnings(self) -> list[str]:
        """Reasons to distrust the values. Empty if the run found none."""
        return self.summary["warnings"]

    @property
    def final(self) -> dict[str, Estimate]:
        """An `Estimate` of each last or steady value. Its error includes the network's own."""
        final = self.summary["observables"].items()
        return {name: Estimate(_number(found["value"]), found["error"]) for name, found in final}


def values_and_errors(curves: Curves, names: Sequence[str]) -> list[np.ndarray]:
    """The values and the total errors of these columns, each as `[rows, names]`."""
    return [np.transpose([part[n] for n in names]) for part in (curves.values, curves.total_errors)]


def _number(stored: float | str) -> Any:
    """JSON holds a complex number as text."""
    return complex(stored) if isinstance(stored, str) else stored
