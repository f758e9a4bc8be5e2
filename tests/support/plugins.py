"""A network and a step solver from outside the package, as a user would write them."""

import torch
from torch import nn

from lightning_oqs.extend import Network, StepSolver


class Recurrent(Network):
    def __init__(self, size, width, layers):
        super().__init__(size, width, layers)
        self.embedding = nn.Embedding(5, width)
        self.gru = nn.GRU(width, width, layers, batch_first=True)
        self.readout = nn.Linear(width, 4, bias=False)
        self.bias = nn.Parameter(torch.zeros(size, 4))

    def start_in(self, probabilities):
        self.readout.weight.zero_()
        self.bias.copy_(probabilities.clamp(min=1e-12).log())

    def forward(self, samples):
        previous = nn.functional.pad(samples.long(), (1, -1), value=4)
        return (self.readout(self.gru(self.embedding(previous))[0]) + self.bias).softmax(-1)


class Euler(StepSolver):
    povm = "blurred"
    step_limit = 0.1

    @classmethod
    def optimizer_for(cls, parameters):
        return torch.optim.Adam(parameters, betas=(0.8, 0.99))

    def draw(self):
        samples = self.sample(self.frozen, 256)
        target = 1 + self.change(self.frozen, samples, self.step.start)
        return {"samples": samples, "before": self.frozen.log_prob(samples), "target": target}

    def loss(self, batch):
        ratio = (self.state.log_prob(batch["samples"]) - batch["before"]).exp()
        return (ratio - batch["target"]).square().mean()
