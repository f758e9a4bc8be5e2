"""Chooses how each token attends to the earlier spins. By default it depends on all of them.

The spins are ranked by their influence on a token. It sees the first of them one by one, and these
form its *window*. Their attention weights start at a *prior* that falls with the rank, since the
many distant spins would otherwise add more noise to a fit than the few near ones. Any further spins
enter through the *pooled input*, which counts the outcomes of all earlier spins. That keeps the
cost of a sample linear in n.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csgraph

from lightning_oqs.config.settings import Config
from lightning_oqs.equation import Equation
from lightning_oqs.errors import InputError
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.networks.registry import network_class
from lightning_oqs.physics.generator.blocks import Support
from lightning_oqs.physics.geometry.lattice import graph_distances
from lightning_oqs.planning.stored import StoredState


@dataclass(frozen=True)
class WindowRules:
    """Tuned on `configs/cases`.

    Attributes:
        most_seen: With short-range couplings, a token sees at most this many spins one by one.
        seen_by_companion: The same for the companion of a run that pools the others, so that its
            gap to the run shows the error of pooling.
        nearest: The prior of the spin of rank r is min(1, this / r)². In a square lattice the
            first 12 hold all neighbours of a neighbour, whose products a token often needs.
        relay: An influence that passes through a third spin is weaker by this factor.
        pooled: The prior of each spin in the pooled input is this over n.
    """

    most_seen: int = 48
    seen_by_companion: int = 28
    nearest: float = 12.0
    relay: float = 0.25
    pooled: float = 2.0


RULES = WindowRules()
_TIE = 1e-6  # Influences that agree to this precision have the same rank.


@dataclass(frozen=True)
class Window:
    """The chosen attention. Spins are numbered in the reading order.

    Attributes:
        pooled_prior: The prior of each spin in the pooled input, or 0 if there is none.
        priors: `[n, n]`, the prior of the spin of a column for the token of a row. It is 0 outside
            the token's window.
        unseen: `[n, n]`, symmetric: the pairs whose later spin does not depend on the earlier.
            Only a `network.window` or a stored network leaves any.
        links: `[pairs, 2]`, the couplings that a later run from this run's state must respect.
        start_links: Groups of spins that count as coupled, whatever the Hamiltonian is. They are
            the factors of a product state, or the couplings under which a stored state has evolved.
    """

    pooled_prior: float
    priors: np.ndarray = field(repr=False)
    unseen: np.ndarray = field(repr=False)
    links: np.ndarray = field(repr=False)
    start_links: list[Support] = field(repr=False)

    @property
    def sees(self) -> np.ndarray:
        """`[n, n]`: whether the spin of a column is in the window of the token of a row."""
        return self.priors > 0


def choose_window(
    config: Config,
    equation: Equation,
    stored: StoredState | None,
    run: Window | None = None,
) -> tuple[Window, str]:
    """The attention of a run, or that of the companion of a run with the attention `run`."""
    generator, asked, size = equation.generator, config.network.window, equation.generator.size
    start_links = run.start_links if run else _start_links(equation, stored)
    distances = influence_distances(equation, start_links)
    is_earlier = np.tri(size, k=-1, dtype=bool)
    if isinstance(asked, int):
        hops = graph_distances(size, [*generator.supports, *start_links])
        # The companion's radius is smaller, so that its gap to the run shows the window's error.
        is_cut = asked > 1 and (np.isfinite(hops) & (hops > asked)).any()
        sees = is_earlier & (hops <= asked - bool(run and is_cut))
    elif asked == "all" or generator.is_long_range:
        sees = is_earlier
    else:
        # Of equally distant spins the latest come first, so that translations keep the window.
        of_earlier = np.where(is_earlier, distances.round(6).clip(max=1e30), np.inf)
        order = of_earlier[:, ::-1].argsort(1, kind="stable")
        most_seen = RULES.seen_by_companion if run and run.pooled_prior else RULES.most_seen
        sees = is_earlier & (order.argsort(1)[:, ::-1] < most_seen)
    is_pooled = not asked and bool((is_earlier > sees).any())
    if stored and stored.sees is not None:
        is_changed = asked not in (None, stored.architecture.window) and not run
        is_wider = (stored.sees > sees).any() or (stored.is_pooled and asked != "all")
        if stored.growing and is_changed and is_wider:
            raise InputError(
                f"network.window: the checkpoint's network sees further than {asked}, and a "
                "stored network can only grow; remove the key"
            )
        sees = stored.sees | (sees & bool(stored.growing))
        is_pooled = stored.is_pooled or (is_pooled and bool(stored.growing))

    network = stored.architecture if stored else config.network
    is_limited = has_window(network.kind or config.network_kind, network.layers) and not is_pooled
    unseen = (is_earlier > sees) & is_limited
    # The pairs of long-range couplings would put all spins one coupling apart.
    groups = [s for s in generator.supports if len(s) > 2 or not generator.is_long_range]
    links = np.array(_pairs_in([*groups, *start_links]), dtype=np.int64).reshape(-1, 2)
    priors = sees * _priors(distances)
    window = Window(is_pooled * RULES.pooled / size, priors, unseen | unseen.T, links, start_links)
    most = sees.sum(1).max()
    if unseen.any():
        why = "as `network.window` asks" if asked else "as in the stored network"
        return window, f"A token sees only up to {most} earlier spins, {why}."
    pooled = f": {most} of them one by one, and the others pooled" if is_pooled else ""
    return window, f"A token sees all earlier spins{pooled}."


def has_window(kind: str, layers: int) -> bool:
    """Whether a token of this network depends on earlier spins through its own attention alone."""
    return issubclass(network_class(kind, may_import=False), LatticeTransformer) and layers == 1


def influence_distances(equation: Equation, start_links: list[Support]) -> np.ndarray:
    """-ln of the influence, which is the largest Π relay · J / max J along a path of couplings J.

    Spins in one of the `start_links`, or in a term on three or more, count as fully coupled.
    """
    generator = equation.generator
    groups = [*(support for support in generator.supports if len(support) > 2), *start_links]
    strengths = equation.strengths if generator.is_long_range else np.sign(equation.strengths)
    relative = strengths / (strengths.max() or 1)
    for i, j in _pairs_in(groups):
        relative[i, j] = relative[j, i] = 1
    with np.errstate(divide="ignore"):
        return csgraph.shortest_path(-np.log(RULES.relay * relative), directed=False)


def _priors(distances: np.ndarray) -> np.ndarray:
    """The rank of a distance is the most other spins that any one spin has within it."""
    radii = np.sort(distances, 1).min(0)[1:]
    ranks = np.searchsorted(radii, distances + _TIE, side="right").clip(min=1)
    first = np.searchsorted(radii, radii[:1] + _TIE, side="right").sum()
    return np.minimum(max(RULES.nearest, first) / ranks, 1.0) ** 2


def _pairs_in(groups: list[Support]) -> list[tuple[int, int]]:
    return sorted({pair for group in groups for pair in itertools.combinations(group, 2)})


def _start_links(equation: Equation, stored: StoredState | None) -> list[Support]:
    if stored is None or equation.start:
        return [*equation.start]
    links = stored.saved["links"]
    if links is None:  # Before format 7 the couplings were not stored.
        bonds = np.array(equation.model.system.lattice.pairs(), dtype=int)
        links = np.sort(np.argsort(equation.order)[bonds])
    return [*map(tuple, links.tolist())]
