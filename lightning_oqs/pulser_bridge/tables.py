"""Turns Pulser's samples, one for each nanosecond, into tables of few points."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lightning_oqs.physics.model.envelopes import Pulse

SAMPLES_PER_MICROSECOND = 1000


@dataclass(frozen=True)
class Tolerances:
    """How far a table may stray from the samples. Sizes are parts of the waveform's peak."""

    phase: float = 1e-3  # in rad, over the whole sequence; a tenth of a good run's error
    # Chords this close to a curve bend too little for `Pulse.edges` to end a step on each.
    chord: float = 1e-3
    round_off: float = 1e-11
    # Inside a pulse, a rise is a jump if it is this many times the rises before and after it.
    jump: float = 4.0


TOLERANCES = Tolerances()


def table_of(samples: np.ndarray, peak: float, boundaries: Iterable[int]) -> Pulse:
    """Straight lines through sample k at k ns, with each jump halfway between two samples.

    That is the timing of Pulser's own emulator. The corners of a pulse also move to the halfway
    points, so that those of its amplitude and its detuning end the same step.

    Args:
        samples: The waveform, divided by its peak.
        peak: That peak, in rad/µs.
        boundaries: The samples at which a pulse starts, or which follow its last.
    """
    last = len(samples) - 1
    tolerance = min(TOLERANCES.chord, TOLERANCES.phase * SAMPLES_PER_MICROSECOND / (peak * last))
    times: list[float] = []
    values: list[float] = []
    for first, stop in itertools.pairwise([0, *_breaks(samples, boundaries), last + 1]):
        ticks = np.r_[max(first - 0.5, 0), first + 1 : stop - 1, min(stop - 0.5, last)]
        heights = _continued(samples[first:stop], ticks - first)
        for k in _corners(ticks, heights, tolerance):
            time, value = ticks[k] / SAMPLES_PER_MICROSECOND, round(float(heights[k]), 12) + 0.0
            if times and time == times[-1]:
                if value == values[-1]:
                    continue
                # The times of a table must rise. A run takes two that are this near as one.
                time = np.nextafter(time, np.inf)
            times.append(float(time))
            values.append(value)
    return Pulse(shape="table", times=times, values=values)


def _breaks(samples: np.ndarray, boundaries: Iterable[int]) -> list[int]:
    """The samples that do not continue the curve before them."""
    rises = np.pad(np.diff(samples), 1)
    before, across, after = rises[:-2], rises[1:-1], rises[2:]
    beside = np.maximum(np.abs(before), np.abs(after))
    is_jump = np.abs(across) > np.maximum(TOLERANCES.jump * beside, TOLERANCES.chord)
    is_bent = np.maximum(np.abs(across - before), np.abs(across - after)) > TOLERANCES.round_off
    following = np.arange(1, len(samples))
    return following[is_jump | (is_bent & np.isin(following, list(boundaries)))].tolist()


def _continued(samples: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Lines between the samples, which go on straight for one tick past the first and last."""
    padded = np.pad(samples, 1, mode="reflect", reflect_type="odd")
    return np.interp(ticks, np.arange(-1, len(samples) + 1), padded)


def _corners(times: np.ndarray, values: np.ndarray, tolerance: float) -> list[int]:
    """The points to keep: each chord is split at its worst miss (Ramer, Douglas and Peucker)."""
    kept, chords = [0], [(0, len(times) - 1)]
    while chords:
        first, last = chords.pop()
        line = np.interp(times[first:last], times[[first, last]], values[[first, last]])
        misses = np.abs(values[first:last] - line)
        if misses.max() > tolerance:
            worst = first + int(misses.argmax())
            chords += [(worst, last), (first, worst)]
        else:
            kept.append(last)
    return kept
