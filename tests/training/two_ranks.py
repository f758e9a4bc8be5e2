"""One update of each solver on a fixed batch, which the ranks of `torchrun` split between them."""

import copy
import os

import torch
from support.dense import problem_of
from support.systems import random_system, ring

from lightning_oqs import ranks
from lightning_oqs.solvers.base import Networks, Step
from lightning_oqs.solvers.l1 import L1Solver
from lightning_oqs.solvers.sampled import SampledSolver
from lightning_oqs.solvers.table import TableSolver

CASES = [
    (SampledSolver, "evolution", "sampled"),
    (TableSolver, "evolution", "table"),
    (L1Solver, "evolution", "sampled"),
    (L1Solver, "variational", "table"),
]


def updates(rank):
    found = []
    for kind, stage, path in CASES:
        torch.manual_seed(0)
        system = ring(jumps=random_system(0)["jumps"], initial=["+x", "-y", "+z"])
        problem = problem_of(
            system, scramble=0.05, solver={"path": path, "samples": 48, "iterations": 2}
        )
        state, frozen = problem.state, copy.deepcopy(problem.state).requires_grad_(False)
        solver = kind(problem, Networks(state, frozen, frozen), torch.optim.SGD(state.parameters()))
        stream = ranks.random_stream(torch.device("cpu"), 0)
        solver.begin(Step(stage, 0.0, 0.1 * (stage == "evolution")), stream)
        own = solver.draw()
        joined = state.sample(len(own) * ranks.count(), torch.Generator().manual_seed(1))
        solver.update(joined[rank :: ranks.count()])
        change = [
            (a - b).detach().flatten()
            for a, b in zip(state.parameters(), frozen.parameters(), strict=True)
        ]
        found.append({"change": torch.cat(change), "drawn": own, "report": tuple(solver.report())})
    return found


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    torch.save(updates(int(os.environ["RANK"])), f"rank{os.environ['RANK']}.pt")
    torch.distributed.destroy_process_group()
