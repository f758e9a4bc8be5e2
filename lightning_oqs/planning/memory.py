"""Estimates the memory of a run before anything large is built, and refuses one that cannot fit."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import torch

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.physics.generator.blocks import are_long_range
from lightning_oqs.physics.model.drives import Drive
from lightning_oqs.physics.sites.strings import support_of


@dataclass(frozen=True)
class Bytes:
    """Measured as peaks on a CPU, with long-range and with five-site terms."""

    program: int = 500_000_000
    block_entry: int = 32
    largest_block_entry: int = 64  # while it is built in complex numbers
    move: int = 40_000  # for a chunk of samples
    mask_entry: int = 9
    pair_of_spins: int = 36_000  # in either order, where all pairs are estimated at once
    sampled_outcome: int = 40  # for each outcome of each token, which has a target
    table_channel: int = 64  # of a network that runs in torch, on the last level of the table


BYTES = Bytes()
_FEWER = "use fewer spins, or list only the strong couplings"
_MOST_SAMPLES = 8000  # A large pool of the default solver at `accuracy: 1`.


class Need(NamedTuple):
    """A part of the memory, with the key that sets it and how to cut it."""

    size: float
    key: str
    fix: str


def needs_of_system(config: Config, drives: list[Drive], width: int) -> list[Need]:
    """What each rank holds, however many samples it draws."""
    size = config.system.size
    supports = {tuple(dict(string)) for d in drives for string in d.hamiltonian if string}
    supports |= {support_of(jump) for drive in drives for jump in drive.jumps}
    for shared in filter(None, (drive.shared for drive in drives)):
        supports |= set(map(tuple, np.argwhere(np.triu(shared.rates, 1)).tolist()))
    counts = [d * d for d in config.system.space.dimensions]
    spins = np.array([len(support) for support in supports], dtype=float)
    outcomes = np.array([math.prod(counts[site] for site in s) for s in supports], dtype=float)
    entries, most = outcomes**2, max(counts)
    blocks = BYTES.block_entry * entries.sum() + BYTES.largest_block_entry * entries.max(initial=0)
    or_levels = "" if most == 4 else ", or fewer levels"
    needs = [Need(blocks, "system", f"use terms on fewer sites each, or fewer of them{or_levels}")]
    is_usual = config.network_kind == "lattice" and config.network.layers == 1
    if not config.on_table:
        is_fast = is_usual and config.network.strings <= 1 and config.solver.method == "regression"
        if is_fast and are_long_range(int((spins == 2).sum()), size):
            of_pair = BYTES.pair_of_spins * (most / 4) ** 2 + BYTES.block_entry * most**4
            needs.append(Need(of_pair * size**2, "system", _FEWER + or_levels))
            outcomes = outcomes[spins > 2]
        # A term gives a sample about half as many neighbours as it has outcomes.
        moves = (outcomes / 2).sum() * (BYTES.move + BYTES.mask_entry * size)
        needs.append(Need(moves, "system", _FEWER + or_levels))
    elif not is_usual:
        table = BYTES.table_channel * math.prod(counts[1:]) * width * config.network.layers
        needs.append(Need(table, "network", "lower its `width` or its `layers`"))
    return needs


def need_of_samples(config: Config, ranks: int) -> Need:
    """Those that one rank holds at once."""
    samples = (config.solver.samples or _MOST_SAMPLES * config.accuracy**0.5) / ranks
    key = "solver.samples" if config.solver.samples else "accuracy"
    outcomes = config.system.size * max(config.system.space.dimensions) ** 2
    size = BYTES.sampled_outcome * samples * outcomes
    return Need(size, key, "lower it, or share the samples among more devices")


def refuse_if_too_large(needs: list[Need], device: torch.device | None = None) -> None:
    """For the needs of one rank. `device` is where they lie, if that is not the main memory."""
    if device is not None and device.type == "cuda":
        limit: float = torch.cuda.get_device_properties(device).total_memory
    else:
        limit = min(main_memory(), _address_space())
    if (total := _total(needs)) > limit:
        largest = max(needs)
        raise InputError(
            f"{largest.key}: this run needs about {total / 1e9:.3g} GB of memory, and has "
            f"{limit / 1e9:.3g} GB; {largest.fix}"
        )


def refuse_too_many_ranks(needs: list[Need], local_ranks: int) -> None:
    """Each of the ranks on one machine has these needs in the main memory that they share."""
    each, limit = _total(needs), main_memory()
    if each * local_ranks > limit:
        raise InputError(
            f"trainer.devices: {local_ranks} ranks on one machine need about "
            f"{each * local_ranks / 1e9:.3g} GB of its main memory, and it has {limit / 1e9:.3g} "
            "GB; use fewer devices on each machine, or ask for more memory"
        )


def _total(needs: list[Need]) -> float:
    return BYTES.program + sum(need.size for need in needs)


def _address_space() -> float:
    """What `ulimit` allows each process."""
    process = psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (addresses := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        usage = process.memory_info()
        return addresses - (usage.vms - usage.rss)
    return np.inf


def main_memory() -> float:
    """The machine's, or less where a container or a scheduler says so."""
    limits = [psutil.virtual_memory().total]
    for path in _control_group_files():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limits)


def _control_group_files() -> list[Path]:
    """Where Linux may state a limit for this process's group, or for one above it."""
    groups, files = Path("/proc/self/cgroup"), []
    names = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}
    for line in groups.read_text().splitlines() if groups.is_file() else ():
        _, controller, group = line.split(":", 2)
        if controller in names:
            folder, name = names[controller]
            own = Path(group.lstrip("/"))
            files += [Path("/sys/fs/cgroup", folder, up, name) for up in (own, *own.parents)]
    return files
