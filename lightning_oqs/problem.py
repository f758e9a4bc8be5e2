"""A config made ready to solve: its equation, its plan, and the network that holds its state."""

from dataclasses import asdict
from typing import Any, Self

import torch

from lightning_oqs.config.settings import Config
from lightning_oqs.equation import Equation
from lightning_oqs.networks.conditioning import ParameterEmbedding
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.growth import grow
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.networks.registry import network_class
from lightning_oqs.planning.plan import Plan
from lightning_oqs.planning.planner import cheaper_plan, make_plan
from lightning_oqs.planning.steps import Method
from lightning_oqs.planning.stored import StoredState


class Problem:
    """Builds the network that a plan describes: in the initial state, or from a stored one.

    Attributes:
        config: The config, for user-defined solvers. The built-in ones read only the plan.
        generator: L. It, `povm` and `family` are those of the equation.
        state: The distribution in training.
    """

    def __init__(
        self, config: Config, plan: Plan, equation: Equation, seed: int, stored: StoredState | None
    ) -> None:
        self.config, self.plan, self.equation = config, plan, equation
        self.generator, self.povm = equation.generator, equation.povm
        self.family = equation.model.family
        # Networks are built on the CPU. `torch.manual_seed` would also reseed the caller's GPUs.
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(seed)
            if stored is None:
                kind = network_class(plan.architecture.kind, may_import=False)
                network = kind.build(self.generator.size, plan.architecture, plan.layout)
                network.start_in(equation.marginals())
            else:
                network = stored.network
                if not equation.symmetries.uniform:
                    network.untie()
                if stored.growing and plan.layout:
                    network = grow(stored.growing, plan.architecture, plan.layout)
            if plan.inputs and isinstance(network, LatticeTransformer) and not network.embedding:
                network.embedding = ParameterEmbedding(plan.inputs, network.width)
                if stored:  # A stored single state is the start of every member.
                    network.embedding.start_from(None)
        self.state = Distribution(network, torch.tensor(equation.paths))

    @classmethod
    def of(
        cls, config: Config, method: Method, seed: int, stored: StoredState | None = None
    ) -> Self:
        """The problem of a run whose time steps the solver `method` makes."""
        return cls(config, *make_plan(config, method, stored), seed, stored)

    def cheaper(
        self, method: Method, seed: int, stored: StoredState | None, has_own_start: bool
    ) -> Self:
        """The problem of this run's companion, on the same device. See `cheaper_plan`."""
        planned = cheaper_plan(self.config, self.plan, self.equation, method, stored, has_own_start)
        problem = type(self)(self.config, *planned, seed, stored)
        problem.state.to(self.state.device)
        return problem

    def stored(self) -> dict[str, Any]:
        """The entries of a checkpoint from which `StoredState` restores the present state."""
        frame, window = self.generator.frame, self.plan.window
        described = {
            "frame": frame and {"turns": torch.tensor(frame.rotations)},
            "architecture": asdict(self.plan.architecture),
            "symmetries": torch.tensor(self.equation.symmetries.found),
            "links": torch.from_numpy(window.links),
            "variables": self.family.signature(),
        }
        return {"oqs": described, "state_dict": self.state.state_dict(prefix="state.")}
