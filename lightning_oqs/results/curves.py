"""The numbers that a run reports, apart from the folder that they came from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, repr=False)
class Curves:
    """A `Result` without a folder or methods. The fields are described there."""

    times: np.ndarray
    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    network_error: np.ndarray
    loss: np.ndarray
    summary: dict[str, Any]
    total_errors: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)

    @property
    def warnings(self) -> list[str]:
        """Reasons to distrust the values. Empty if the run found none."""
        return self.summary["warnings"]
