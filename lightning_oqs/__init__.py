"""Open quantum systems with autoregressive transformers, on PyTorch Lightning.

The names in `__all__` and those of `lightning_oqs.extend` are the whole public API.
docs/python.md describes them.
"""

from lightning_oqs.api import evolve, steady_state
from lightning_oqs.config.settings import (
    Config,
    NetworkSettings,
    SolverSettings,
    SteadySettings,
    TimeSettings,
)
from lightning_oqs.errors import InputError, RunError
from lightning_oqs.physics.free_space import FreeSpace, free_space
from lightning_oqs.physics.lattice import Lattice
from lightning_oqs.physics.observables import Observable
from lightning_oqs.physics.operations import Operation
from lightning_oqs.physics.system import System
from lightning_oqs.physics.terms import Jump, Term
from lightning_oqs.pulser_bridge.sequence import from_pulser
from lightning_oqs.results.decay import relaxation_rate
from lightning_oqs.results.exchange import QutipModel, to_qutip
from lightning_oqs.results.result import Result
from lightning_oqs.results.spectrum import Spectrum, spectrum
from lightning_oqs.results.state import Estimate, Fidelity, State
from lightning_oqs.studies.susceptibility import Response, susceptibility
from lightning_oqs.studies.sweep import Sweep, sweep
from lightning_oqs.studies.two_time import coherence_g2, two_time_correlation
from lightning_oqs.training.callbacks.freeze import FreezePrevious
from lightning_oqs.training.callbacks.loggers import LogLoss, LogObservables
from lightning_oqs.training.callbacks.progress import PhysicalTimeBar
from lightning_oqs.training.time_step import TimeStep

__version__ = "0.5.0"

__all__ = [
    "Config",
    "Estimate",
    "Fidelity",
    "FreeSpace",
    "FreezePrevious",
    "InputError",
    "Jump",
    "Lattice",
    "LogLoss",
    "LogObservables",
    "NetworkSettings",
    "Observable",
    "Operation",
    "PhysicalTimeBar",
    "QutipModel",
    "Response",
    "Result",
    "RunError",
    "SolverSettings",
    "Spectrum",
    "State",
    "SteadySettings",
    "Sweep",
    "System",
    "Term",
    "TimeSettings",
    "TimeStep",
    "__version__",
    "coherence_g2",
    "evolve",
    "free_space",
    "from_pulser",
    "relaxation_rate",
    "spectrum",
    "steady_state",
    "susceptibility",
    "sweep",
    "to_qutip",
    "two_time_correlation",
]
