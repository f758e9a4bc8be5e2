"""Turns Pulser's samples, one for each nanosecond, into tables of few points."""

import itertools
from collections.abc import Iterable

import numpy as np

from lightning_oqs.physics.model.envelopes import Pulse

SAMPLES_PER_MICROSECOND = 1000
WAVEFORM_ROUND_OFF = 1e-11  # relative to the peak
_PHASE_TOLERANCE = 1e-3  # in rad, over the whole sequence; a tenth of a good run's error
_CHORD_TOLERANCE = 1e-3  # relative to the peak
_JUMP_RATIO = 4.0


def table_of(samples: np.ndarray, peak: float, boundaries: Iterable[int]) -> Pulse:
    """Straight lines through sample k at k ns, with each jump halfway between two samples.

    That is the timing of Pulser's own emulator. The corners of a pulse also move to the halfway
    points, so that those of its amplitude and its detuning end the same step.

    The table deviates from the samples by at most `_CHORD_TOLERANCE`, which makes the kinks along
    a smooth curve too small for `Pulse.edges` to end a time step at each. The deviation times the
    peak and the duration, a bound on the error of a phase, is at most `_PHASE_TOLERANCE`.

    Args:
        samples: The waveform, divided by its peak.
        peak: That peak, in rad/µs.
        boundaries: The samples at which a pulse starts, or which follow its last.
    """
    last = len(samples) - 1
    tolerance = min(_CHORD_TOLERANCE, _PHASE_TOLERANCE * SAMPLES_PER_MICROSECOND / (peak * last))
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
    """The samples that start a new piece of the curve: after a jump, or at a kink between pulses.

    A difference between two samples is a jump if it is over `_JUMP_RATIO` times the differences
    before and after it.
    """
    rises = np.pad(np.diff(samples), 1)
    before, across, after = rises[:-2], rises[1:-1], rises[2:]
    beside = np.maximum(np.abs(before), np.abs(after))
    is_jump = np.abs(across) > np.maximum(_JUMP_RATIO * beside, _CHORD_TOLERANCE)
    is_bent = np.maximum(np.abs(across - before), np.abs(across - after)) > WAVEFORM_ROUND_OFF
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
