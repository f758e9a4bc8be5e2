"""What a network or a step solver of your own builds on. See docs/architecture.md."""

from lightning_oqs.networks.base import Network
from lightning_oqs.solvers.base import Batch, Report, Step, StepSolver

__all__ = ["Batch", "Network", "Report", "Step", "StepSolver"]
