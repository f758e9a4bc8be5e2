"""The default network: a transformer whose first layer attends by lattice offset."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_oqs.errors import InputError
from lightning_oqs.networks.attention import SelfAttention
from lightning_oqs.networks.base import Architecture, Cache, FastNeighbours, ForecastAxes, Network
from lightning_oqs.networks.conditioning import ParameterEmbedding
from lightning_oqs.networks.kernel import bridge
from lightning_oqs.networks.kernel.bridge import SOFTNESS
from lightning_oqs.networks.layout import Layout
from lightning_oqs.networks.outcomes import PADDING, Outcomes

HEAD_WIDTH = 8  # The kernel is written for this.
# The standard deviations of the initial weights, tuned on `configs/cases`.
_VALUE_SCALE, _EMBEDDING_SCALE = 0.4, 0.1


class LatticeTransformer(Network):
    """Attention over earlier spins, then gated feed-forward blocks, then one amplitude per outcome.

    In the first layer each head has a learned query, and keys and values that depend on the
    lattice offset and the outcome of the spin it looks at. They fit in a small table, so a changed
    outcome changes one term of a token's attention sums. A token may also have a pooled input, the
    number of times that each outcome occurs among all earlier spins, with keys of its own.
    Further layers are ordinary causal self-attention.

    A block is quadratic in its input, so a few in a row would overflow on a rare outcome. Its
    result is therefore divided by 1 + `damping` times the mean square of its input.

    In a family, the `embedding` of the parameters is added to the input of the first block.
    """

    seen: Tensor
    slots: Tensor
    kind: Tensor
    priors: Tensor
    pooled_prior: Tensor
    embedding: ParameterEmbedding | None
    _draws: Tensor | None = None
    _context: Tensor | None = None

    def __init__(
        self,
        layout: Layout,
        layers: int,
        width: int,
        blocks: int,
        damping: float,
        dimensions: Sequence[int] = (),
    ) -> None:
        super().__init__(len(layout.seen), width, layers)
        self.outcome_space = Outcomes(dimensions or [2] * self.size)
        self.damping, most = damping, self.outcome_space.most
        for name, tensor in layout._asdict().items():
            self.register_buffer(name, tensor.clone())
        self.window = layout.seen.shape[1]
        self.heads, self.blocks = width // HEAD_WIDTH, blocks + layers - 1
        self.is_pooled, total = bool(layout.pooled_prior > 0), layout.total_prior
        # Each head also attends to an empty slot, so that it can count the spins it sees.
        self.sink, self.gain = total / 2, 2 * math.sqrt(total)
        priors = torch.cat([layout.priors, layout.pooled_prior[None][: self.is_pooled]])
        rows, kinds = most * len(priors), int(layout.kind.max()) + 1
        scores = priors.log().repeat_interleave(most)
        self.scores = nn.Parameter(scores[:, None].repeat(1, self.heads))
        self.values = nn.Parameter(_VALUE_SCALE * torch.randn(rows, width))
        # The embedding of each kind of token, then its gate and value biases for each block.
        self.site = nn.Parameter(torch.zeros(1 + 2 * self.blocks, kinds, width))
        # Gate, value and output matrices for each block. The last block feeds the readout.
        self.mixers = nn.Parameter(torch.randn(3 * self.blocks - 1, width, width) / width**0.5)
        self.readout = nn.Parameter(torch.zeros(most, 2 * width))
        self.bias = nn.Parameter(torch.ones(kinds, most))
        further = [SelfAttention(width, self.heads, k) for k in range(layers - 1)]
        self.attention, self.embedding = nn.ModuleList(further), None
        with torch.no_grad():
            self.site[0].normal_(std=_EMBEDDING_SCALE)
            self.mixers[2::3] /= 2
        self.register_load_state_dict_post_hook(_check_wiring)

    @classmethod
    def build(cls, size: int, architecture: Architecture, layout: Layout | None) -> Self:
        if layout is None:
            raise InputError("this checkpoint's network has no wiring; use another checkpoint")
        sizes = architecture.layers, architecture.width, architecture.blocks
        return cls(layout, *sizes, architecture.damping, architecture.dimensions)

    @property
    def layout(self) -> Layout:
        return Layout._make(getattr(self, name) for name in Layout._fields)

    def fast_neighbours(self) -> FastNeighbours | None:
        return None if self.attention else self

    def rounded(self) -> Self:
        """In this view the kernel rounds the factors of its matrix products to 16 bits."""
        view = copy.copy(self)
        view.may_round = True
        return view

    def given(self, draws: Tensor) -> Self:
        view = copy.copy(self)
        view._draws, view._context = draws, None
        return view

    @property
    def context(self) -> Tensor | None:
        """`[n, width, members]`: the embedding of the `given` draws, computed at its first use."""
        if self._context is None and self.embedding is not None:
            assert self._draws is not None, "the network of a family needs `given`"
            self._context = self.embedding(self._draws).contiguous()
        return self._context

    @property
    def compiled(self) -> bool:
        """Whether the compiled kernel computes this network."""
        return not self.attention and bridge.serves(self.bias)

    @torch.no_grad()
    def start_in(self, probabilities: Tensor) -> None:
        # Outcomes that are equally likely have the amplitude 1, however many there are.
        counts = self.outcome_space.lengths[:, None].to(probabilities)
        amplitudes = (probabilities.clamp(min=1e-12) * counts).sqrt()
        self.readout.zero_()
        self.bias[self.kind] = (amplitudes - SOFTNESS / (4 * amplitudes)).to(self.bias)

    def untie(self) -> None:
        """Give each token its own embedding and biases, without changing the distribution."""
        self.site = nn.Parameter(self.site.detach()[:, self.kind].contiguous())
        self.bias = nn.Parameter(self.bias.detach()[self.kind])
        self.kind = torch.arange(self.size, device=self.device)

    @property
    def weight_growth(self) -> float:
        """The root mean square of the blocks' weights, over its initial value of about 1/√width.

        It is rounded, so that ranks on different processors agree.
        """
        return round(float(self.width * self.mixers.detach().double().square().mean()) ** 0.5, 3)

    @property
    def has_exchangeable_spins(self) -> bool:
        """Whether some token has the same keys and values for two of the spins that it sees."""
        rows = (slots[seen < self.size] for slots, seen in zip(self.slots, self.seen, strict=True))
        return any(len(row.unique()) < len(row) for row in rows)

    def forward(self, samples: Tensor) -> Tensor:
        return self.conditionals(samples)

    def conditionals(
        self, samples: Tensor, token: int | None = None, cache: Cache | None = None
    ) -> Tensor:
        tokens = slice(0, self.size) if token is None else slice(token, token + 1)
        if self.compiled:
            return bridge.conditionals(self, samples, tokens).permute(2, 0, 1)
        sums = self._attend(self._keys(), samples, tokens)
        return self._feed_forward(sums, tokens, cache).permute(2, 0, 1)

    def conditionals_from(self, samples: Tensor, first: int) -> Tensor:
        if self.compiled:
            return bridge.conditionals(self, samples, slice(first, self.size)).permute(2, 0, 1)
        return super().conditionals_from(samples, first)

    def clipped_loss(self, samples: Tensor, targets: Tensor, limits: Tensor) -> Tensor:
        """½ Σ r², with the gradient Σ r ∇log P, for r = P - target clipped to ±limit."""
        if self.compiled:
            return bridge.clipped_loss(self, samples, targets, limits)
        conditionals = self.conditionals(samples)
        residuals = (conditionals.detach() - targets).clamp(-limits, limits)
        logs = conditionals.log()
        return (residuals * (residuals / 2 + (logs - logs.detach()))).sum()

    @torch.no_grad()
    def variants(self, samples: Tensor, tokens: Tensor, changes: Tensor) -> Tensor:
        """See `FastNeighbours.variants`."""
        if self.compiled:
            return bridge.variants(self, samples, tokens, changes)
        table = self._keys()
        own, numbers = tokens.unique(return_inverse=True)
        sums = self._attend(table, samples, own)[numbers]
        outcomes = samples.T.long()
        for padded, shift in changes.permute(1, 2, 0):
            spins = padded.clamp(max=self.size - 1)
            rows, old = self._rows(table, tokens, spins), outcomes[spins]
            new = self.outcome_space.after(old, shift[:, None], spins[:, None])
            which = torch.arange(len(rows), device=rows.device)[:, None]
            sums += rows[which, new] - rows[which, old]
        index = self.outcome_space.in_shift_order(outcomes[tokens], tokens)
        return self._feed_forward(sums, tokens, None).gather(1, index)

    @torch.no_grad()
    def responses(self, samples: Tensor, tokens: Tensor, spins: Tensor) -> Tensor:
        """See `FastNeighbours.responses`."""
        if self.compiled:
            return bridge.responses(self, samples, tokens, spins)
        table, outcomes, most = self._keys(), samples.T.long(), self.outcome_space.most
        own, counts = tokens.unique(return_counts=True)
        jacobians = self._linearised(self._attend(table, samples, own), own)[1]
        index = self.outcome_space.in_shift_order(outcomes[own], own)[..., None]
        jacobians = jacobians.gather(1, index.expand_as(jacobians)).flatten(1, 2)
        rows = self._rows(table, tokens, spins).split(counts.tolist())
        products = [part @ jacobian.T for part, jacobian in zip(rows, jacobians, strict=True)]
        by_outcome = torch.cat([table.new_zeros(0, most, most * len(samples)), *products])
        index = self.outcome_space.in_shift_order(outcomes[spins], spins)[:, :, None]
        by_shift = by_outcome.unflatten(2, (most, -1)).gather(1, index.expand(-1, -1, most, -1))
        exists = self.outcome_space.exists[spins, 1:, None, None]
        return (by_shift[:, 1:] - by_shift[:, :1]) * exists

    @torch.no_grad()
    def forecasts(
        self, samples: Tensor, tokens: Tensor, axes: ForecastAxes, means: Tensor
    ) -> tuple[Tensor, Tensor]:
        """See `FastNeighbours.forecasts`."""
        if self.compiled:
            return bridge.forecasts(self, samples, tokens, axes, means)
        hidden, shifts, most = axes.hidden, axes.shifts, self.outcome_space.most
        table, steps = self._keys(), torch.arange(-hidden - 1, 0, device=tokens.device)
        spins = tokens[:, None] + steps
        rows = self._rows(table, tokens.repeat_interleave(hidden + 1), spins.flatten())
        rows, outcomes = rows.unflatten(0, spins.shape), samples.T.long()[spins]
        inputs = means[spins[:, 1:], None] - functional.one_hot(outcomes[:, 1:], most)
        sums = self._attend(table, samples, tokens) + (inputs @ rows[:, 1:]).sum(1)
        first = self.outcome_space.in_shift_order(outcomes[:, 0], spins[:, 0])
        shifted = functional.one_hot(first[:, :shifts], most).to(rows)
        sums = sums[:, None] + (shifted - shifted[:, :1]) @ rows[:, :1]
        values, jacobians = self._linearised(sums.transpose(1, 2).flatten(1, 2), tokens)
        values, jacobians = (
            x[:, : axes.outputs].unflatten(2, (-1, shifts)) for x in (values, jacobians)
        )
        rows = rows * self.outcome_space.exists[spins][..., None]
        slopes = torch.einsum(
            "tzbsr,tmxr->tmszxb", jacobians[:, :, :, : axes.sloped], rows[:, 1:, : axes.inputs]
        )
        return values.permute(0, 3, 1, 2), slopes

    @torch.no_grad()
    def displacements(self) -> Tensor:
        """See `FastNeighbours.displacements`. It is the spread of a spin's rows of the table."""
        table = self._keys().unflatten(0, (-1, self.outcome_space.most))
        pooled = table[-1:] * self.is_pooled
        spreads = torch.cat([table + pooled, pooled]).var(1).sum(1).sqrt()
        result = spreads[-1].repeat(self.size, self.size + 1)
        return result.scatter_(1, self.seen, spreads[self.slots])[:, :-1].tril(-1)

    @torch.enable_grad()
    def _linearised(self, sums: Tensor, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """The result of `_feed_forward`, and its derivatives by the attention sums."""
        sums = sums.detach().requires_grad_()
        values = self._feed_forward(sums, tokens, None)
        slopes = [torch.autograd.grad(x, sums, retain_graph=True)[0] for x in values.sum((0, 2))]
        return values.detach(), torch.stack(slopes, 1)

    def _rows(self, table: Tensor, tokens: Tensor, spins: Tensor) -> Tensor:
        """`[pairs, x, ·]`: what each outcome of a spin adds to the attention sums of a token."""
        by_slot = table.unflatten(0, (-1, self.outcome_space.most))
        is_spin = self.seen[tokens] == spins[:, None]
        own = by_slot[(self.slots[tokens] * is_spin).sum(1)] * is_spin.any(1)[:, None, None]
        return own + by_slot[-1] * self.is_pooled

    def _keys(self) -> Tensor:
        """For each offset and outcome: weight · value, and then the weight of each head."""
        exponentials = self.scores.exp()
        values = self.gain * self.values * exponentials.repeat_interleave(HEAD_WIDTH, 1)
        return torch.cat([values, exponentials], 1)

    def _attend(self, table: Tensor, samples: Tensor, tokens: slice | Tensor) -> Tensor:
        """`[tokens, batch, ·]`: for each head, the sums of weight · value and of weight."""
        most = self.outcome_space.most
        outcomes = functional.pad(samples, (0, 1), value=most)[:, self.seen[tokens]].transpose(0, 1)
        labels = torch.arange(most, device=samples.device)
        onehot = (outcomes[..., None] == labels).flatten(2).to(table.dtype)
        rows = functional.embedding(self.slots[tokens], table.view(-1, most * table.shape[1]))
        sums = onehot @ rows.view(len(rows), most * self.window, table.shape[1])
        if self.is_pooled:
            each = (samples.T[..., None] == labels).to(table.dtype)
            sums = sums + (each.cumsum(0) - each)[tokens] @ table[-most:]
        return sums

    def _feed_forward(self, sums: Tensor, tokens: slice | Tensor, cache: Cache | None) -> Tensor:
        """`[tokens, outcome, batch]`: the conditionals, from the attention sums."""
        kinds = self.kind[tokens]
        values = sums[..., : self.width].unflatten(-1, (self.heads, HEAD_WIDTH))
        totals = self.sink + sums[..., self.width : self.width + self.heads, None]
        site = self.site.index_select(1, kinds)[:, :, None]
        stream = (values / totals).flatten(2) + site[0]
        if (context := self.context) is not None:
            by_member = stream.unflatten(1, (context.shape[2], -1)) + context[tokens].mT[:, :, None]
            stream = by_member.flatten(1, 2)
        for block in range(self.blocks):
            layer = block - self.blocks + len(self.attention)
            if layer >= 0:
                attended = self.attention[layer](stream.transpose(0, 1), cache)
                stream = stream + attended.transpose(0, 1)
            gate, value = (
                stream @ self.mixers[3 * block + k].T + site[1 + 2 * block + k] for k in (0, 1)
            )
            damping = 1 + self.damping * stream.square().mean(-1, keepdim=True)
            hidden = functional.hardswish(gate) * value / damping
            if block + 1 < self.blocks:
                stream = stream + hidden @ self.mixers[3 * block + 2].T
        outputs = torch.cat([stream, hidden], -1) @ self.readout.T
        outputs = (outputs + self.bias.index_select(0, kinds)[:, None]).mT
        space = self.outcome_space
        return _probabilities(outputs, space.exists[tokens][..., None] if space.is_mixed else None)


def _check_wiring(network: LatticeTransformer, _: object) -> None:
    """The kernel indexes memory with these numbers, and a checkpoint may hold any."""
    limits = network.size + 1, len(network.priors), len(network.bias)
    sound = network.slots.shape == network.seen.shape and network.kind.shape == (network.size,)
    counts = network.outcome_space.counts
    sound &= len(network.values) == max(counts) * (len(network.priors) + network.is_pooled)
    sound &= len(counts) == network.size and min(counts) >= 4
    for name, limit in zip(("seen", "slots", "kind"), limits, strict=True):
        numbers = getattr(network, name)
        sound &= numbers.dtype == torch.long and bool(((numbers >= 0) & (numbers < limit)).all())
    if not sound or network.width % HEAD_WIDTH or min(network.blocks, network.heads) < 1:
        raise InputError(
            "this checkpoint's network has inconsistent indices; use another checkpoint"
        )


def _probabilities(outputs: Tensor, exists: Tensor | None) -> Tensor:
    """Normalised squares of u + √(u² + softness), along axis 1, where an outcome `exists`.

    Probabilities of nearly pure states are squares of smooth amplitudes, so this is easier to fit
    than their logarithms. The two branches are one function, written so that neither cancels.
    """
    negative = outputs < 0
    far = (outputs.square() + SOFTNESS).sqrt() + torch.where(negative, -outputs, outputs)
    squares = torch.where(negative, SOFTNESS / far, far).square()
    if exists is None:
        return squares / squares.sum(1, keepdim=True)
    return torch.where(exists, squares / (squares * exists).sum(1, keepdim=True), PADDING)
