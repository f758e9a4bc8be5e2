"""Open quantum systems with autoregressive transformers, on PyTorch Lightning.

The names in `__all__` are the whole public API; docs/python.md describes them.
"""

from lightning_oqs.errors import InputError, RunError
from lightning_oqs.front.api import evolve, steady_state
from lightning_oqs.front.exchange import to_qutip
from lightning_oqs.front.result import Result
from lightning_oqs.front.state import State
from lightning_oqs.physics.lattice import Lattice
from lightning_oqs.physics.observables import Observable
from lightning_oqs.physics.system import System
from lightning_oqs.physics.terms import Jump, Term
from lightning_oqs.training.callbacks import FreezePrevious, LogLoss, LogObservables
from lightning_oqs.training.callbacks.progress import PhysicalTimeBar
from lightning_oqs.training.module import TimeStep
from lightning_oqs.training.settings import Config

__all__ = [
    "Config",
    "FreezePrevious",
    "InputError",
    "Jump",
    "Lattice",
    "LogLoss",
    "LogObservables",
    "Observable",
    "PhysicalTimeBar",
    "Result",
    "RunError",
    "State",
    "System",
    "Term",
    "TimeStep",
    "evolve",
    "steady_state",
    "to_qutip",
]
