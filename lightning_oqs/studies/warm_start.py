"""When a search for a steady state may start from the steady state of a similar system."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_oqs.config.reader import read_file
from lightning_oqs.physics.analysis.mean_field import mean_field_evolution
from lightning_oqs.physics.analysis.uniqueness import least_local_damping
from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.sites.basis import letters
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.storage.folder import RunFolder
from lightning_oqs.studies.runs import Start


@dataclass(frozen=True)
class Limits:
    """The thresholds for a warm start. They are cautious, since refusing one costs only time.

    Attributes:
        least_damping: The least damping rate of any spin, as a fraction of the mean jump rate Γ.
            The test of convergence watches the observables for at least 4.5 / Γ, and needs 1.5
            relaxation times to see a process.
        damping_times: The duration of the mean-field evolution, in units of 1 / that damping rate.
        random_starts: The number of random product states that it starts from.
        same_state: The largest difference between two Bloch vectors that count as the same.
        most_radians: The largest duration times the fastest frequency, which bounds the work.
    """

    least_damping: float = 1 / 3
    damping_times: float = 20.0
    random_starts: int = 4
    same_state: float = 0.01
    most_radians: float = 2e4


LIMITS = Limits()


def has_one_steady_state(system: System) -> bool:
    """Whether the jumps prove the steady state unique, and damp every spin strongly enough."""
    decay_rate = Generator(system, Povm("cube")).steady_decay_rate
    return least_local_damping(system) > LIMITS.least_damping * decay_rate


def has_one_phase(system: System) -> bool:
    """Whether the steady state is unique, and mean-field theory finds no metastable state.

    Coupled spins can stay in such a state for far longer than any run lasts. The search for one
    starts from each of the `_starts`.
    """
    if not has_one_steady_state(system):
        return False
    if system.parameters:
        return all(map(has_one_phase, system.examples()))
    generator = Generator(system, Povm("cube"))
    if all(len(support) == 1 for support in generator.supports):
        return True
    duration = LIMITS.damping_times / least_local_damping(system)
    if duration * generator.fastest_frequency(0.0) > LIMITS.most_radians:
        return False
    ends = mean_field_evolution(generator, _starts(generator.dimensions), duration)
    return bool(np.ptp(ends, axis=2).max() < LIMITS.same_state)


def _starts(dimensions: list[int]) -> np.ndarray:
    """`[n, letter, starts]`: the means in uniform and in random product states.

    A uniform one is the highest or the lowest eigenstate of a letter, as ±x, ±y and ±z of a spin ½.
    """
    most, random = max(dimensions) ** 2 - 1, np.random.default_rng(0)
    starts = np.zeros((len(dimensions), most, 2 * most + LIMITS.random_starts))
    for own, d in zip(starts, dimensions, strict=True):
        extremes = np.linalg.eigh(letters(d)[1:])[1][:, :, [0, -1]].swapaxes(1, 2)
        drawn = random.normal(size=(LIMITS.random_starts, d, 2)) @ [1, 1j]
        kets = np.r_[np.resize(extremes, (2 * most, d)), drawn]
        means = np.einsum("ka,wab,kb->wk", kets.conj(), letters(d), kets).real
        own[: d * d - 1] = means[1:] / means[0]
    return starts


def start_of(folder: Path, proposed: Start) -> Start:
    """The stored state that the run in `folder` starts from, or None for `system.initial`.

    A run that has begun keeps its start. Any other takes the `proposed` one.
    """
    if not (path := RunFolder(folder).config).exists():
        return proposed
    stored = read_file(path)["system"]["initial"]
    return stored if isinstance(stored, dict) and "checkpoint" in stored else None


def warnings_on_start(system: System, folder: Path) -> list[str]:
    """The warning for a run that had a warm start although its steady state may not be unique.

    That happens in a hysteresis loop, and in the stored sweeps of earlier releases.
    """
    if start_of(folder, None) in (None, system.initial) or has_one_steady_state(system):
        return []
    return [
        "This run started from the state of another one, and the system may have several steady "
        "states, so `system.initial` may lead to other values. To find those, run again in a new "
        "folder, and without `back`."
    ]
