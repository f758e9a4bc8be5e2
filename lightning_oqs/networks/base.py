"""What every autoregressive network can do, given its conditional distributions."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor, nn

from lightning_oqs.networks.layout import Layout
from lightning_oqs.networks.outcomes import Outcomes

# Keys and values of the tokens so far, for each self-attention layer: [batch, heads, tokens, ·].
Cache = dict[int, tuple[Tensor, Tensor]]
_PAPER_WIDTH = 32


@dataclass(frozen=True)
class Architecture:
    """The config's `network` keys and its POVM, with every default filled in.

    With the weights, this is all that a checkpoint needs to restore its state. `blocks` and
    `damping` are those of `LatticeTransformer`, and `stretch` is that of the POVM. `dimensions`
    has the number of levels at each token, or nothing if each has two.
    """

    kind: str
    layers: int
    width: int
    strings: int
    povm: str
    blocks: int
    damping: float
    window: int | str | None = None
    stretch: tuple[float, float, float] = (1.0, 1.0, 1.0)
    dimensions: tuple[int, ...] = ()


class ForecastAxes(NamedTuple):
    """The lengths of the axes of `FastNeighbours.forecasts`.

    Attributes:
        hidden: So many spins before each token enter with their means, in place of the one-hot
            vectors of their outcomes.
        shifts: The outcome of the spin before these is shifted by 0, 1, …, `shifts` - 1.
        sloped: The derivatives are taken for so many of these shifts.
        outputs: The most outcomes that any of the tokens has.
        inputs: The same for the hidden spins.
    """

    hidden: int
    shifts: int
    sloped: int
    outputs: int
    inputs: int


class FastNeighbours(Protocol):
    """What a network offers so that Lp/p need not evaluate every neighbouring outcome in full."""

    outcome_space: Outcomes

    @property
    def seen(self) -> Tensor:
        """`[n, window]`: the earlier spins that each token sees one by one, padded with n."""

    def displacements(self) -> Tensor:
        """`[token, spin]`: how far a changed outcome moves a token's input, or 0 if not at all."""

    def variants(self, samples: Tensor, tokens: Tensor, changes: Tensor) -> Tensor:
        """Conditionals after some earlier outcomes have changed.

        Args:
            samples: `[batch, size]`.
            tokens: `[variants]`, ascending: the token of each variant.
            changes: `[variants, most, 2]`: pairs (i, s), which shift the outcome of the earlier
                spin i by s. Unused pairs have s = 0 and i ≤ n.

        Returns:
            `[variants, shift, batch]`: entry s is the probability of the token's own outcome + s.
        """

    def responses(self, samples: Tensor, tokens: Tensor, spins: Tensor) -> Tensor:
        """To first order, how conditionals change with one earlier outcome.

        Args:
            samples: `[batch, size]`.
            tokens: `[pairs]`, ascending.
            spins: `[pairs]`, for each of these an earlier spin.

        Returns:
            `[pairs, shift - 1, shift, batch]`: the change of each entry of `variants`, if the
            spin's outcome is shifted by 1, 2, ….
        """

    def forecasts(
        self, samples: Tensor, tokens: Tensor, axes: ForecastAxes, means: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Conditionals that do not depend on the outcomes of the spins just before their token.

        Args:
            samples: `[batch, size]`.
            tokens: `[tokens]`.
            axes: Which spins are hidden, and the shape of the result.
            means: `[size, outcome]`.

        Returns:
            The conditionals as `[tokens, shifts, z, batch]`. Then their derivatives by the entries
            x of those means, as `[tokens, hidden, sloped, z, x, batch]`.
        """


class Network(nn.Module):
    """p(a) = Π_k p(a_k | a_1 ... a_(k-1)) over `size` spins with four outcomes each.

    A subclass takes the arguments of this constructor, and defines `forward` and `start_in`.
    Samples are `uint8` tensors of shape `[batch, size]`, with entries from 0 to 3.

    Args:
        size: The number of spins.
        width: The config's `network.width`, or else `default_width`.
        layers: The config's `network.layers`.

    Attributes:
        may_round: Whether probabilities may be off by a part in a thousand, if that is faster. A
            run never sets this on a network of your own.

    Example:
        >>> import torch
        >>> from lightning_oqs.extend import Network
        >>> class Product(Network):
        ...     def __init__(self, size, width, layers):
        ...         super().__init__(size, width, layers)
        ...         self.logits = torch.nn.Parameter(torch.zeros(size, 4))
        ...
        ...     def start_in(self, probabilities):
        ...         self.logits.copy_(probabilities.clamp(min=1e-12).log())
        ...
        ...     def forward(self, samples):
        ...         return self.logits.softmax(-1).expand(len(samples), -1, -1)
        >>> Product(3, 8, 1)(torch.zeros(5, 3, dtype=torch.uint8)).shape
        torch.Size([5, 3, 4])
    """

    may_round = False

    def __init__(self, size: int, width: int, layers: int) -> None:
        super().__init__()
        self.size, self.width = size, width
        self.outcome_space = Outcomes([2] * size)

    def forward(self, samples: Tensor) -> Tensor:
        """`[batch, size, 4]`: the distribution of each spin, given only the spins before it."""
        raise NotImplementedError

    def start_in(self, probabilities: Tensor) -> None:
        """Become exactly the product of the distributions `probabilities[k, :]` of the spins."""
        raise NotImplementedError

    @classmethod
    def default_width(cls, size: int, accuracy: float) -> int:
        return _PAPER_WIDTH

    @classmethod
    def build(cls, size: int, architecture: Architecture, layout: Layout | None) -> Self:
        """`layout` is None for a stored network that did not keep it."""
        return cls(size, architecture.width, architecture.layers)

    def fast_neighbours(self) -> FastNeighbours | None:
        """None, unless a token can be evaluated without the tokens before it."""
        return None

    def rounded(self) -> Self:
        """A view with the same weights that `may_round`, or the network itself if it has none."""
        return self

    def given(self, draws: Tensor) -> Self:
        """A view for members of a family. A batch is cut into equal parts, one for each draw."""
        raise NotImplementedError

    def untie(self) -> None:
        """Stop sharing weights between sites, without changing the distribution."""

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def conditionals(
        self, samples: Tensor, token: int | None = None, cache: Cache | None = None
    ) -> Tensor:
        """As `forward`, or with `token` only `[batch, 1, outcome]` for that one.

        A network that can compute one token for less overrides this. `cache` is its own to use,
        and has passed through all earlier tokens.
        """
        conditionals = self(samples)
        return conditionals if token is None else conditionals[:, token : token + 1]

    def conditionals_from(self, samples: Tensor, first: int) -> Tensor:
        """As `forward`, but only for the token `first` and the later ones."""
        return self.conditionals(samples)[:, first:]

    def log_conditionals(self, samples: Tensor) -> Tensor:
        """`[batch, size]`: log p(a_k | earlier outcomes)."""
        return of_outcomes(self.conditionals(samples), samples).log()

    def sample(self, uniforms: Tensor) -> Tensor:
        """Exact samples, one for each row of `[batch, size]` uniform random numbers."""
        return draw(self, uniforms)[0]

    def table(self) -> Tensor:
        """p of every outcome, from the tree of prefixes, which has far fewer tokens than that."""
        prefixes = torch.zeros((1, self.size), dtype=torch.uint8, device=self.device)
        table = torch.ones(1, device=self.device)
        cache: Cache = {}
        for token, count in enumerate(self.outcome_space.counts):
            conditionals = self.conditionals(prefixes, token, cache)[:, 0, :count]
            table = (table[:, None] * conditionals).flatten()
            if token + 1 < self.size:
                prefixes, cache = branch(prefixes, token, count, cache)
        return table


def of_outcomes(conditionals: Tensor, samples: Tensor) -> Tensor:
    """Of the entries for each token, that of the sample's own outcome."""
    return conditionals.gather(-1, samples[..., None].long())[..., 0]


def branch(samples: Tensor, token: int, count: int, cache: Cache) -> tuple[Tensor, Cache]:
    """A copy of each sample for each of the `count` outcomes at `token`, and their cache."""
    copies = samples.repeat_interleave(count, 0)
    outcomes = torch.arange(count, dtype=torch.uint8, device=samples.device)
    copies.view(len(samples), count, -1)[:, :, token] = outcomes
    return copies, {
        layer: (keys.repeat_interleave(count, 0), values.repeat_interleave(count, 0))
        for layer, (keys, values) in cache.items()
    }


@torch.no_grad()
def draw(network: Network, uniforms: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Exact samples, and the conditionals `[batch, outcome]` that each token was drawn from."""
    # The kernel reads the outcomes spin by spin, and this layout spares it a copy for each token.
    samples = torch.zeros(uniforms.T.shape, dtype=torch.uint8, device=network.device).T
    cache: Cache = {}
    conditionals = []
    for token, count in enumerate(network.outcome_space.counts):
        conditionals.append(network.conditionals(samples, token, cache)[:, 0])
        samples[:, token] = choose(conditionals[-1][:, :count], uniforms[:, token])
    return samples.contiguous(), conditionals


def choose(probabilities: Tensor, uniforms: Tensor) -> Tensor:
    """One outcome for each row, by the inverse of the cumulative distribution."""
    edges = torch.stack([*itertools.accumulate(probabilities[:, :-1].unbind(1))])
    return (uniforms >= edges).sum(0, dtype=torch.uint8)
