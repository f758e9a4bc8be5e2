"""Chooses the attention window: the earlier spins on which each conditional may depend.

The network gives p(a_k | a_1 … a_(k-1)) from the outcomes of the spins in the window of token k
alone. A changed outcome then alters only the few conditionals that see it, so the rates of a sample
cost O(n) evaluations of a token, and not O(n²). The price is that two spins outside each other's
windows are correlated only through the spins between them.

Distances count couplings: two spins are 1 apart if one term acts on both. The *radius* of a window
is the largest distance that it holds, and a *narrow* window has a radius of one less. The section
"The attention window" of docs/method-details.md numbers the rules: 1 and 2 are in `_radius`, 3 is
in `choose_window`, and 4 is in `_most_influential`. `_near` decides which of them apply.
"""

import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from lightning_oqs.config.settings import Config
from lightning_oqs.equation import Equation
from lightning_oqs.errors import InputError
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.networks.registry import network_class
from lightning_oqs.physics.analysis.spin_waves import SpinWaves
from lightning_oqs.physics.generator.blocks import Support
from lightning_oqs.physics.geometry.lattice import graph_distances
from lightning_oqs.physics.observables.observable import SPINS
from lightning_oqs.planning.stored import StoredState


@dataclass(frozen=True)
class WindowRules:
    """Tuned on `configs/cases`. Each pair of values is for the usual and the narrow window.

    Attributes:
        sees_all_up_to: In a system of up to this many spins, every token sees all earlier ones.
        largest_radius: With short-range couplings, a token sees at most this many couplings far.
        most_spins: The radius is the largest that holds at most this many spins. Three shells of
            a square lattice fit, and four do not.
        most_spins_for_waves: The same limit where the radius follows the free path of spin waves.
        radius_of_plane: The radius that these limits give a large plane.
        accuracy_for_whole_plane: Below this `accuracy` an irregular plane has the narrow window.
            Noise limits its fits more than the outermost shell does, and that shell doubles the
            cost of a sample.
        partners: With long-range couplings, a token sees this many spins that act on it most.
        unseen_couplings: It sees more, until the rest hold at most this part of its couplings.
        relay: An influence that passes through a third spin is weaker by this factor.
    """

    sees_all_up_to: int = 12
    largest_radius: int = 10
    most_spins: int = 28
    most_spins_for_waves: int = 64
    radius_of_plane: int = 3
    accuracy_for_whole_plane: float = 2.0
    partners: tuple[int, int] = (24, 12)
    unseen_couplings: tuple[float, float] = (0.05, 0.15)
    relay: float = 0.25


RULES = WindowRules()
_TIE = 1e-6  # Couplings that agree to this precision are seen or left out together.


class Origin(NamedTuple):
    """What the window needs to know of the initial state.

    Attributes:
        links: Groups of spins that count as coupled, whatever the Hamiltonian is. They are the
            factors of a product state, or the couplings under which a stored state has evolved.
        spin: The mean Bloch vector, or 0 if that is not known.
    """

    links: list[Support]
    spin: np.ndarray


@dataclass(frozen=True)
class Window:
    """The chosen window. Spins are numbered in the reading order.

    Attributes:
        is_narrow: Whether the radius has been lowered by one.
        unseen_free_path: The free path of spin waves if it is over twice the radius, or else 0.
        sees: `[n, n]`, whether the token of a row sees the earlier spin of a column.
        unseen: `[n, n]`, symmetric: the pairs whose later spin does not depend on the earlier.
        links: `[pairs, 2]`, the couplings that a later run from this run's state must respect.
        origin: What the choice knew of the initial state.
    """

    is_narrow: bool
    unseen_free_path: float
    sees: np.ndarray = field(repr=False)
    unseen: np.ndarray = field(repr=False)
    links: np.ndarray = field(repr=False)
    origin: Origin = field(repr=False)


def choose_window(
    config: Config,
    equation: Equation,
    stored: StoredState | None,
    is_irregular: bool,
    run: Window | None = None,
) -> tuple[Window, str]:
    """The window of a run, or that of the companion of a run with the window `run`.

    The companion is narrow unless its run is, so that their difference shows a window's error.
    """
    generator, asked = equation.generator, config.network.window
    origin = run.origin if run else _origin(equation, stored)
    groups = [*generator.supports, *origin.links]
    distances = graph_distances(generator.size, groups)
    free_path = _free_path(config, equation, origin.spin)
    is_like_plane = not asked and _radius(distances, free_path) == RULES.radius_of_plane
    is_rough = config.accuracy < RULES.accuracy_for_whole_plane
    narrow = not run.is_narrow if run else is_like_plane and is_irregular and is_rough

    sees, why = _near(asked, equation, origin.links, distances, free_path, narrow)
    before = stored.sees if stored else None
    if stored and before is not None and stored.growing:
        # More links can shorten the radius, so the window of the new couplings counts too.
        unlinked = graph_distances(generator.size, generator.supports)
        sees |= _near(asked, equation, [], unlinked, free_path, narrow)[0]
        is_changed = asked not in (None, stored.architecture.window) and not run
        if is_changed and (before > sees).any():
            raise InputError(
                f"network.window: the checkpoint's network sees further than {asked}, and a "
                "stored network can only grow; remove the key"
            )
        sees, why = sees | before, f"{why}; the stored network's window is added"
    elif before is not None:
        sees, why = before, "it is that of the stored network"

    network = stored.architecture if stored else config.network
    is_limited = has_window(network.kind or config.network_kind, network.layers)
    unseen = np.tril(~sees, -1) & is_limited
    seen_up_to = distances[unseen].min(initial=math.inf) - 1
    unseen_path = free_path if free_path > 2 * seen_up_to and not generator.is_long_range else 0.0
    if generator.is_long_range:  # Its pairs would put all spins one coupling apart.
        groups = _larger_groups(equation, origin.links)
    pairs = sorted({pair for group in groups for pair in itertools.combinations(group, 2)})
    links = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    window = Window(narrow, unseen_path, sees, unseen | unseen.T, links, origin)
    if not is_limited:
        return window, "None: in this network a token depends on all earlier spins."
    return window, f"A token sees up to {sees.sum(1).max()} earlier spins, since {why}."


def has_window(kind: str, layers: int) -> bool:
    """Whether each token of such a network depends on the spins in its window alone."""
    return issubclass(network_class(kind, may_import=False), LatticeTransformer) and layers == 1


def _near(
    asked: int | str | None,
    equation: Equation,
    links: list[Support],
    distances: np.ndarray,
    free_path: float,
    narrow: bool,
) -> tuple[np.ndarray, str]:
    """`[n, n]`: whether each token sees each earlier spin, and why.

    `distances` are those along the couplings and the `links`.
    """
    generator, size = equation.generator, equation.generator.size
    if asked == "all" or size <= RULES.sees_all_up_to:
        why = "`network.window` is `all`" if asked == "all" else "a small system needs no window"
        return np.tri(size, k=-1, dtype=bool), why
    if generator.is_long_range and not asked and equation.strengths.any():
        distances = graph_distances(size, _larger_groups(equation, links))
        near = _within(distances, _radius(distances), narrow)
        near |= _most_influential(equation.strengths, narrow)
        return np.tril(near, -1), "these are coupled to it most strongly"
    radius = int(asked or _radius(distances, free_path))
    if asked:
        why = f"`network.window` asks for {radius} couplings"
    elif radius > _radius(distances):
        why = f"spin waves travel about {free_path:.0f} couplings, so the radius grows to {radius}"
    elif narrow:
        why = "the sites differ, and a radius of 2 couplings in place of 3 pays for more samples"
    else:
        why = f"the usual radius for this lattice is {radius} couplings"
    return np.tril(_within(distances, radius, narrow), -1), why


def _radius(distances: np.ndarray, free_path: float = 0.0) -> int:
    """The largest number of couplings within which no spin has too many others."""

    def largest(limit: float, most_spins: int) -> int:
        radii = range(2, round(min(limit, most_spins)) + 1)
        return max((r for r in radii if (distances <= r).sum(1).max() - 1 <= most_spins), default=1)

    usual = largest(RULES.largest_radius, RULES.most_spins)
    return max(usual, largest(free_path, RULES.most_spins_for_waves))


def _within(distances: np.ndarray, radius: int, narrow: bool) -> np.ndarray:
    """A narrow window lacks the outermost shell, unless the usual one holds every spin."""
    is_cut = (np.isfinite(distances) & (distances > radius)).any()
    return distances <= (radius - 1 if narrow and radius > 1 and is_cut else radius)


def _most_influential(strengths: np.ndarray, narrow: bool) -> np.ndarray:
    """The influence of a path of couplings J is Π relay · J / max J, and the best path counts."""
    with np.errstate(divide="ignore"):
        lengths = -np.log(RULES.relay * strengths / strengths.max())
    distances = csgraph.shortest_path(lengths, directed=False)
    # A spin at an edge sees no further than one in the middle.
    radii = np.sort(distances, 1)[:, min(RULES.partners[narrow], len(distances) - 1)]
    near = np.isfinite(distances) & (distances <= np.quantile(radii, 0.1, method="lower") + _TIE)
    ranked = np.sort(strengths, 1)
    is_left_out = ranked.cumsum(1) <= RULES.unseen_couplings[narrow] * ranked.sum(1, keepdims=True)
    weakest = np.where(is_left_out, np.inf, ranked).min(1, keepdims=True)
    direct = strengths >= weakest * (1 - _TIE)
    return near | direct | direct.T


def _free_path(config: Config, equation: Equation, spin: np.ndarray) -> float:
    """How many couplings a spin wave crosses before it decays, scatters or the run ends."""
    time, waves = config.time, SpinWaves(equation.model.drives, equation.generator.size)
    if time.end is None:
        return waves.free_path(equation.peaks, math.inf, None)
    return waves.free_path(equation.peaks, time.end - time.start, spin)


def _larger_groups(equation: Equation, links: list[Support]) -> list[Support]:
    """The links, and the terms on three or more spins."""
    return [*(support for support in equation.generator.supports if len(support) > 2), *links]


def _origin(equation: Equation, stored: StoredState | None) -> Origin:
    if stored is None or equation.start:
        spin = equation.marginals().mean(0).numpy() @ equation.povm.pauli_values[:, 1:]
        return Origin([*equation.start], spin)
    saved, links = stored.saved, stored.saved["links"]
    if links is None:  # Before format 7 the couplings were not stored.
        bonds = np.array(equation.model.system.lattice.pairs(), dtype=int)
        links = np.sort(np.argsort(equation.order)[bonds])
    last_spin = [saved["last_row"].get(name, 0.0) for name in SPINS]
    spin = np.array(saved["initial_spin"] if stored.is_resumed else last_spin)
    return Origin([*map(tuple, links.tolist())], spin)
