"""Chooses the width and the depth of the network, and which of its weights are shared."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lightning_oqs.config.settings import Config
from lightning_oqs.equation import Equation
from lightning_oqs.networks.base import Architecture
from lightning_oqs.networks.growth import grown_architecture
from lightning_oqs.networks.lattice import HEAD_WIDTH
from lightning_oqs.networks.layout import Layout, lattice_layout
from lightning_oqs.networks.registry import network_class
from lightning_oqs.physics.generator.symmetry import exchange_classes
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.planning.stored import StoredState
from lightning_oqs.planning.window import Window


@dataclass(frozen=True)
class NetworkRules:
    """The lattice transformer at `accuracy: 1`, tuned on `configs/cases`.

    Attributes:
        width: The usual width on the sampled path.
        blocks: The usual depth. A block at most doubles the order of the correlations that the
            network can hold, so depth pays better than width.
        damping: That of each block; see `LatticeTransformer`.
        width_if_irregular: Where each site has its own terms, the same weights must serve many
            more conditionals.
        width_if_more_levels: A site with d levels has d² outcomes. At the usual width the run and
            its companion miss the same correlations among them, and the errors come out too small.
        blocks_if_disordered: With a random draw for each site or bond, the network must also hold
            the products of these draws with the outcomes.
        blocks_if_easy: For a steady state, which forgets the errors on its way, and for up to
            `few_spins` spins, which have few correlations.
        width_on_table: On the table path a step is a short fit to a distant target. A wide network
            with only `blocks_on_table` blocks converges soonest in that.
        least_heads: No network has fewer attention heads.
        near: A long-range coupling below this part of a spin's strongest one does not make a
            system irregular, since such couplings differ by their distance on any lattice.
    """

    width: int = 32
    blocks: int = 6
    damping: float = 0.5
    width_if_irregular: int = 40
    width_if_more_levels: int = 48
    blocks_if_disordered: int = 9
    blocks_if_easy: int = 4
    few_spins: int = 5
    width_on_table: int = 48
    blocks_on_table: int = 2
    least_heads: int = 2
    near: float = 0.5


RULES = NetworkRules()


def is_irregular(equation: Equation) -> bool:
    """Whether L has more than n/2 distinct blocks, so that each token has its own conditional."""
    parts = list(equation.generator.parts_by_term().values())
    if equation.generator.is_long_range:
        is_far = equation.strengths < RULES.near * equation.strengths.max(1)
        is_far &= is_far.T
        parts = [{s: b for s, b in p.items() if len(s) != 2 or not is_far[s]} for p in parts]
    blocks = {_rounded(block) for part in parts for block in part.values()}
    return 2 * len(blocks) > equation.generator.size


def choose_architecture(
    config: Config, povm: Povm, stored: StoredState | None, irregular: bool
) -> tuple[Architecture, str, list[str]]:
    """The network, the reason for its size, and a warning if a stored one cannot reach that."""
    if stored and not stored.growing:
        return stored.architecture, "it is the stored one", []
    name, keys = "lattice" if stored else config.network_kind, config.network
    width, blocks, damping, why = _lattice_shape(config, irregular)
    if name != "lattice":
        kind = network_class(name, may_import=True)
        width = kind.default_width(config.system.size, config.accuracy)
        why = "that is its own default"
    sizes = keys.layers, keys.width or width, keys.strings
    needed = Architecture(name, *sizes, povm.name, blocks, damping, keys.window, povm.stretch)
    if not (space := config.system.space).has_only_qubits:
        order = config.system.lattice.string(min(keys.strings, 1))
        needed = replace(needed, dimensions=tuple(space.dimensions[site] for site in order))
    if stored is None:
        return needed, "`network.width` asks for that width" if keys.width else why, []
    grown = grown_architecture(stored.architecture, needed)
    warning = (
        f"The stored network has {grown.blocks} feed-forward blocks where this run would choose "
        f"{blocks}, and it cannot be deepened. Any value may be off by more than its error. "
        "Compute the stored state again on the sampled path."
    )
    why = "it is the stored one, enlarged wherever this run needs more"
    return grown, why, [warning] if grown.blocks < blocks else []


def choose_layout(equation: Equation, window: Window, may_exchange: bool) -> Layout:
    """Wire each token to the spins in its window, with the weights shared that symmetry allows.

    Pairs with the same lattice vector share their attention weights. If long-range couplings let
    many spins be exchanged, and the state does too (`may_exchange`), then so do all pairs of the
    same two classes of exchangeable spins.
    """
    if equation.generator.is_long_range and may_exchange:
        classes = exchange_classes(equation.symmetry_in_frame(), equation.strengths)
        if 2 * len(set(classes)) <= len(classes):
            return lattice_layout(
                window.priors,
                np.stack(np.meshgrid(classes, classes), 2),
                False,
                window.pooled_prior,
            )
    offsets = equation.model.system.lattice.offsets()[np.ix_(equation.order, equation.order)]
    # The outcomes of sites with different dimensions have nothing in common.
    offsets = np.dstack([offsets, *np.meshgrid(*[equation.generator.dimensions] * 2)])
    return lattice_layout(window.priors, offsets, equation.symmetries.uniform, window.pooled_prior)


def _lattice_shape(config: Config, irregular: bool) -> tuple[int, int, float, str]:
    """The width, the number of feed-forward blocks, their damping, and the reason."""
    accuracy, is_few = config.accuracy, config.system.size <= RULES.few_spins
    if config.on_table:
        width = _whole_heads((RULES.width if is_few else RULES.width_on_table) * accuracy**0.25)
        return width, RULES.blocks_on_table, 0.0, "a shallow network fits a table soonest"
    width, blocks, why = RULES.width, RULES.blocks, "the dynamics of many spins needs depth"
    if is_few or config.comes_to_rest:
        blocks, why = RULES.blocks_if_easy, "few spins or a steady state need less depth"
    else:
        if irregular:
            width, why = RULES.width_if_irregular, "sites with different terms need more width"
        if not config.system.space.has_only_qubits:
            width, why = RULES.width_if_more_levels, "sites with more levels need more width"
        if any(variable.sites for variable in config.system.family().variables):
            blocks = RULES.blocks_if_disordered
            why = "random terms on sites or bonds need more depth"
    blocks = max(round(blocks * math.pow(accuracy, 0.1)), 2)
    return _whole_heads(width * accuracy**0.125), blocks, RULES.damping, why


def _whole_heads(width: float) -> int:
    return HEAD_WIDTH * max(RULES.least_heads, round(width / HEAD_WIDTH))


def _rounded(block: np.ndarray) -> bytes:
    """A key that is equal for blocks that agree to six digits, as sums in another order do."""
    size = np.linalg.norm(block) + 1e-300
    return (np.append(block / size, np.log(size)).round(6) + 0.0).tobytes()
