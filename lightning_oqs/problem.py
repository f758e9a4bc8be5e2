"""A config made ready to solve: the POVM, the generator, the network and its symmetries."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import torch

from lightning_oqs.config.memory import needs_of_system, refuse_if_too_large
from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.networks.base import Architecture
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.networks.growth import grow, grown_architecture
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.networks.layout import WINDOW, lattice_layout, slot_matrix
from lightning_oqs.networks.registry import network_class, restore_distribution
from lightning_oqs.networks.sizing import default_shape
from lightning_oqs.physics.generator.blocks import Generator, Support, are_long_range
from lightning_oqs.physics.generator.frame import is_worth_following
from lightning_oqs.physics.generator.symmetry import Symmetries, SymmetryTest, exchange_classes
from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.model.drives import Drive, Weights, rates_by_site
from lightning_oqs.physics.model.operations import Operation, OperationLayer
from lightning_oqs.physics.model.survey import EnvelopeSurvey
from lightning_oqs.physics.observables.observable import SPINS
from lightning_oqs.physics.sites.povm import RARE, Povm
from lightning_oqs.schema import brief
from lightning_oqs.window import AttentionWindow, Origin

# A field this many times all that mixes a spin turns it by a quarter turn while it is still pure.
_FREE_FIELD = 2.0
_NEAR = 0.5  # of a spin's strongest coupling
_DIGITS = 6
_SAMPLES_FOR_MARGINALS = 240


class Problem:
    """Spins are numbered in the first reading order in everything that this class holds.

    Attributes:
        start: The initial state: a table of probabilities for each of its factors.
        instants: The operations, by time.
        survey: What the envelopes do during the run.
        state: The distribution in training.
        inherited_warnings: The reasons to distrust the stored state that the run started from.
        least_accuracy: The lowest `accuracy` in all parts of a run that was resumed.
        had_companion: Whether all those parts had a companion.
        has_idle_connections: Whether the stored network has gained connections of weight zero.
    """

    def __init__(
        self,
        config: Config,
        seed: int,
        checkpoint: dict[str, Any] | None = None,
        preferred_povm: str | None = None,
        run: "Problem | None" = None,
        is_resumed: bool = False,
    ) -> None:
        """Start from the config's initial state, or from the one in `checkpoint`.

        A companion passes the problem of its `run`. If the run `is_resumed`, it keeps the stored
        network as it is. Otherwise that network grows to what the new physics and settings need.
        """
        self.config, system = config, config.system
        drives = system.drives()
        self.survey: EnvelopeSurvey = run.survey if run else survey_of(config, drives)
        self.is_companion = run is not None
        self._follows: bool = run._follows if run else _follows_fields(config, drives, self.survey)
        self.factors = system.factors(config.time.start)
        self.inherited_warnings: list[str] = []
        self.least_accuracy, self.had_companion = config.accuracy, config.companion
        self.has_idle_connections = False
        if checkpoint is None:
            povm = config.solver.povm or preferred_povm or self._default_povm(drives)
            # The memory is checked before the generator is built, and so for the wider network.
            self.architecture = _choose_architecture(config, povm, irregular=True)
        else:
            self.architecture = Architecture(**checkpoint["oqs"]["architecture"])
            if not self.is_companion:
                _check_stored_network(config, checkpoint["oqs"], may_grow=not is_resumed)
        grows = checkpoint is not None and not is_resumed and self.architecture.kind == "lattice"
        width = self.architecture.width
        if grows:
            width = max(width, self._lattice_architecture(irregular=True).width)
        self.memory_needs = needs_of_system(config, drives, width)
        refuse_if_too_large(self.memory_needs)
        snakes = self.architecture.strings
        paths = [system.lattice.string(k) for k in (range(1, snakes + 1) if snakes else [0])]
        self.order = paths[0]
        self.povm = Povm(self.architecture.povm)
        self.generator = Generator(system, self.povm, self.order.tolist())
        frame = checkpoint and checkpoint["oqs"]["frame"]
        self.instants = system.instants(self.order.tolist())
        if frame or self._follows or any(instant.rotations for instant in self.instants):
            self.generator.set_frame(frame["turns"].cpu().numpy() if frame else None, self._follows)
        self.start = self._initial_tables()
        origin = run.window.origin if run else self._origin(checkpoint, is_resumed)
        self.window: AttentionWindow = AttentionWindow(
            config, self.generator, self.survey.peaks, origin
        )
        self._is_symmetry = is_symmetry = SymmetryTest(
            self.generator, self.start, *map(self._on_outcomes, system.operations)
        )
        self.symmetries = Symmetries(is_symmetry, system.lattice, self.order)
        if not all(is_symmetry(np.argsort(self.order)[path]) for path in paths[1:]):
            raise InputError(
                f"network.strings: a mixture of {snakes} snakes needs a lattice, terms and a "
                "start that look the same along each snake, and these do not; use 0 or 1"
            )
        # The two windows differ, so that the gap between the runs shows a window's error.
        narrow = not run.narrows_window if run else self.narrows_window
        if checkpoint is None:
            self.architecture = _choose_architecture(config, self.povm.name, self.is_irregular)
            self.state = self._new_distribution(seed, paths, narrow)
            return
        self.symmetries.found &= checkpoint["oqs"]["symmetries"].numpy()
        self.state = restore_distribution(checkpoint)
        if not self.symmetries.uniform:
            self.state.network.untie()
        if grows:
            self._grow(seed, narrow)
        if not (is_resumed or self.is_companion):
            self._check_povm(drives)

    def marginals(self) -> torch.Tensor:
        """`[n, 4]`: the initial distribution of each spin on its own."""
        marginals = np.zeros((self.generator.size, 4))
        for support, table in self.start.items():
            for axis, position in enumerate(support):
                marginals[position] = np.moveaxis(table, axis, 0).reshape(4, -1).sum(1)
        return torch.tensor(marginals)

    @property
    def starts_entangled(self) -> bool:
        return any(len(support) > 1 for support in self.start)

    @property
    def turns_between_rows(self) -> bool:
        """Whether a line through the rows would hide fast turns of the spins."""
        return self._follows and self.config.task == "dynamics"

    @cached_property
    def is_irregular(self) -> bool:
        """Whether most sites have terms of their own, so that each token must learn alone."""
        parts = self.generator.parts
        if self.generator.is_long_range:
            # Far pairs differ by their distance even on a regular lattice.
            is_far = self.window.strengths < _NEAR * self.window.strengths.max(1)
            is_far &= is_far.T
            parts = [{s: b for s, b in p.items() if len(s) != 2 or not is_far[s]} for p in parts]
        blocks = {_rounded(block) for part in parts for block in part.values()}
        return 2 * len(blocks) > self.generator.size

    @property
    def narrows_window(self) -> bool:
        is_rough = self.config.accuracy < WINDOW.accuracy_for_whole_plane
        return is_rough and self.is_irregular and self.window.is_plane

    def stored(self) -> dict[str, Any]:
        """As much of a checkpoint as this class needs to start from its state."""
        frame = self.generator.frame
        described = {
            "frame": frame and {"turns": torch.tensor(frame.rotations)},
            "architecture": asdict(self.architecture),
            "symmetries": torch.tensor(self.symmetries.found),
            "links": torch.from_numpy(self.window.links),
            "initial_spin": self.window.origin.spin.tolist(),
            "config": {"system": {"lattice": self.config.system.lattice.model_dump()}},
        }
        return {"oqs": described, "state_dict": self.state.state_dict(prefix="state.")}

    def _origin(self, checkpoint: dict[str, Any] | None, is_resumed: bool) -> Origin:
        if checkpoint is None or self.start:
            spin = self.marginals().mean(0).numpy() @ self.povm.pauli_values[:, 1:]
            return Origin([*self.start], spin)
        saved = checkpoint["oqs"]
        if saved["links"] is not None:
            links = saved["links"].tolist()
        else:  # Before format 7 the couplings were not stored.
            bonds = np.array(self.config.system.lattice.pairs(), dtype=int)
            links = np.sort(np.argsort(self.order)[bonds]).tolist()
        row = saved["progress"]["last_row"]
        spin = saved["initial_spin"] if is_resumed else [row.get(name, 0.0) for name in SPINS]
        return Origin(list(map(tuple, links)), np.array(spin))

    def _grow(self, seed: int, narrow: bool) -> None:
        """Add to the stored network all that a new network for this problem would have."""
        network, asked = self.state.network, self.config.network.window
        assert isinstance(network, LatticeTransformer)
        # More links can shorten the radius, so the window of the new couplings alone counts too.
        alone = Origin([], self.window.origin.spin)
        near = AttentionWindow(self.config, self.generator, self.survey.peaks, alone).near(narrow)
        near |= self.window.near(narrow)
        stored, offsets = slot_matrix(network.layout) >= 0, self._offsets()
        seen = slot_matrix(lattice_layout(near, offsets, uniform=False)) >= 0
        is_changed = asked not in (None, self.architecture.window) and not self.is_companion
        if is_changed and (stored & ~seen).any():
            raise InputError(
                f"network.window: the checkpoint's network sees further than {asked}, and a stored "
                "network can only grow; remove the key"
            )
        is_wider = bool((seen & ~stored).any())
        self.has_idle_connections = is_wider and bool(stored.any())
        # Only the stored network can show that the state, too, lets spins be exchanged.
        keeps_twins = network.has_twins and not is_wider
        wiring = self._wiring() if keeps_twins else (offsets, self.symmetries.uniform)
        needed = self._lattice_architecture(self.is_irregular)
        self.architecture = grown_architecture(self.architecture, needed)
        with _seeded(seed):
            layout = lattice_layout(seen | stored, *wiring)
            self.state.network = grow(network, self.architecture, layout)
        if self.architecture.blocks < needed.blocks:
            self.inherited_warnings.append(
                f"The stored network has {self.architecture.blocks} feed-forward blocks where this "
                f"run would choose {needed.blocks}, and it cannot be deepened. Any value may be "
                "off by more than its error. Compute the stored state again on the sampled path."
            )

    def _lattice_architecture(self, irregular: bool) -> Architecture:
        return _choose_architecture(self.config, self.architecture.povm, irregular, "lattice")

    @torch.no_grad()
    def _check_povm(self, drives: list[Drive]) -> None:
        """The POVM cannot change, so warn where sampling could lose one of its outcomes."""
        config, network = self.config, self.state.network
        is_default = config.solver.method == "regression" and config.solver.povm is None
        is_safe = config.on_table or self.povm.least_probability >= RARE
        if is_safe or not is_default:
            return
        random = torch.Generator().manual_seed(0)
        samples = network.sample(torch.rand(_SAMPLES_FOR_MARGINALS, network.size, generator=random))
        marginals = network.conditionals(samples).mean(0).numpy()
        rarest = marginals.min()
        # Channels are left out, or most two-time correlations of nearly pure spins would warn.
        if self._turns_freely(drives, [instant for instant in self.instants if instant.rotations]):
            length = np.linalg.norm(marginals @ self.povm.pauli_values[:, 1:], axis=1).max()
            rarest = min(rarest, (1 - length) / 4)
        if rarest < RARE:
            self.inherited_warnings.append(
                f"The stored state is held in the `{self.povm.name}` POVM, in which an outcome can "
                "become too rare for this run to sample. Any value may be off by more than its "
                "error. Compute the stored state again with `solver.povm: blurred`."
            )

    def _default_povm(self, drives: list[Drive]) -> str:
        is_free = self._turns_freely(drives, self.config.system.instants())
        is_rare = Povm("cube").rarest_outcome(factor.rho for factor in self.factors) < RARE
        return "blurred" if is_rare or (is_free and not self.config.on_table) else "cube"

    def _turns_freely(self, drives: list[Drive], instants: list[OperationLayer]) -> bool:
        """Whether a pure spin can turn away from the axes before anything mixes it."""
        size, peaks = self.config.system.size, self.survey.peaks
        fields, mixing = rates_by_site(drives, size)
        is_free = (peaks @ fields > _FREE_FIELD * peaks @ mixing).any() and not self._follows
        pairs = {tuple(dict(s)) for drive in drives for s in drive.hamiltonian if len(s) == 2}
        if are_long_range(len(pairs), size):
            # Many partners together act on a spin as a field does.
            of_jumps = peaks * [bool(drive.jumps) for drive in drives]
            is_free |= ((peaks - of_jumps) @ mixing > _FREE_FIELD * of_jumps @ mixing).any()
        is_free |= not all(instant.keeps_axes() for instant in instants)
        return bool(is_free)

    def _on_outcomes(self, operation: Operation) -> dict[Support, np.ndarray]:
        maps, positions = operation.maps(self.config.system.lattice, ""), np.argsort(self.order)
        return {(int(positions[k]),): self.povm.on_outcomes(matrix) for k, matrix in maps.items()}

    def _initial_tables(self) -> dict[Support, np.ndarray]:
        tables = {}
        for factor in self.factors:
            positions = np.argsort(self.order)[list(factor.sites)]
            table = self.povm.probabilities(factor.rho).transpose(np.argsort(positions))
            tables[tuple(sorted(positions.tolist()))] = np.ascontiguousarray(table)
        return tables

    def _wiring(self) -> tuple[np.ndarray, bool]:
        """`[n, n, ·]` labels for the pairs that may share weights, and whether tokens may too."""
        if self.generator.is_long_range:
            classes = exchange_classes(self._is_symmetry, self.window.strengths)
            # Among spins that can be exchanged, it does not matter which gave an outcome.
            if 2 * len(set(classes)) <= len(classes):
                return np.stack(np.meshgrid(classes, classes), 2), False
        return self._offsets(), self.symmetries.uniform

    def _offsets(self) -> np.ndarray:
        return self.config.system.lattice.offsets()[np.ix_(self.order, self.order)]

    def _new_distribution(self, seed: int, paths: list[np.ndarray], narrow: bool) -> Distribution:
        size = self.generator.size
        layout = lattice_layout(self.window.near(narrow), *self._wiring())
        kind = network_class(self.architecture.kind, may_import=False)
        with _seeded(seed):
            network = kind.build(size, self.architecture, layout)
        with torch.no_grad():
            network.start_in(self.marginals())
        return Distribution(network, torch.tensor(np.array(paths)))


def survey_of(config: Config, drives: list[Drive]) -> EnvelopeSurvey:
    time = config.time
    end = time.start if time.end is None else time.end
    return EnvelopeSurvey(Weights(drives), time.start, end, [*time.outputs, *time.keep])


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Networks are built on the CPU. `torch.manual_seed` would also reseed the caller's GPUs."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def _rounded(block: np.ndarray) -> bytes:
    """Equal for blocks that differ by round-off, as sums over the same partners do."""
    size = np.linalg.norm(block) + 1e-300
    return (np.append(block / size, np.log(size)).round(_DIGITS) + 0.0).tobytes()


def _follows_fields(config: Config, drives: list[Drive], survey: EnvelopeSurvey) -> bool:
    """Only the default solver's time steps can use a turning frame."""
    steady = config.task == "steady_state"
    can = config.solver.method == "regression" and config.steady.method == "evolution"
    return can and is_worth_following(drives, config.system.size, survey, steady)


def _choose_architecture(
    config: Config, povm: str, irregular: bool, name: str | None = None
) -> Architecture:
    """`name` takes the place of the config's kind of network."""
    name = name or config.network_kind
    kind = network_class(name, may_import=True)
    size, is_steady = config.system.size, config.task == "steady_state"
    width, blocks, damping = default_shape(
        size, config.accuracy, config.on_table, is_steady, irregular
    )
    if name != "lattice":
        width = kind.default_width(size, config.accuracy)
    return Architecture(
        kind=name,
        layers=config.network.layers,
        width=config.network.width or width,
        strings=config.network.strings,
        povm=povm,
        blocks=blocks,
        damping=damping,
        window=config.network.window,
    )


def _check_stored_network(config: Config, saved: dict[str, Any], may_grow: bool) -> None:
    """Refuse the keys of the config that the checkpoint's network cannot follow."""
    stored = saved["architecture"]
    given = config.network.model_dump(exclude_defaults=True)
    if may_grow and stored["kind"] == "lattice":
        given.pop("window", None)
        if given.get("width", 0) > stored["width"]:
            del given["width"]
    asked = {f"network.{name}": value for name, value in given.items()}
    for key, value in {**asked, "solver.povm": config.solver.povm}.items():
        if value is not None and value != (has := stored[key.partition(".")[2]]):
            raise InputError(f"{key}: the checkpoint has {has}, not {value}; remove the key")
    if config.network.kind is not None:
        network_class(config.network.kind, may_import=True)
    old, new = Lattice(**saved["config"]["system"]["lattice"]), config.system.lattice
    if not new.is_read_like(old):
        at = f", {brief(old.positions)}" if old.positions else ""
        raise InputError(f"system.lattice: the checkpoint has {old.describe()}{at}; use the same")
