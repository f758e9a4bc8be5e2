"""Brings the checkpoints and results of every released format up to today's."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from lightning_oqs.schema import ROUND_OFF
from lightning_oqs.storage.fingerprints import block_sums

FORMAT_VERSION = 12
_WARNING_LEVEL_OF_5 = 0.025


def migrate(checkpoint: dict[str, Any]) -> None:
    """Change `checkpoint` in place. One in today's format, or in a later one, stays as it is."""
    saved = checkpoint["oqs"]
    while saved["format_version"] < FORMAT_VERSION:
        _TO_THE_NEXT[saved["format_version"]](checkpoint)
        saved["format_version"] += 1


def errors_of_old_rows(
    rows: list[dict[str, float]], scales: dict[str, float]
) -> list[dict[str, float]]:
    """errors.csv for formats 1 and 2, which scaled one `network_error` to every observable."""
    return [
        {"time": row["time"]}
        | {n: math.hypot(row[f"{n}_err"], row["network_error"] * s) for n, s in scales.items()}
        for row in rows
    ]


def _from_1_to_2(checkpoint: dict[str, Any]) -> None:
    saved, callbacks = checkpoint["oqs"], checkpoint.get("callbacks", {})
    weights = checkpoint["state_dict"]
    for copy in ("state", "frozen", "earlier"):
        weights[f"{copy}.orders"] = weights.pop(f"{copy}.strings")
    # A checkpoint with weights only has no callbacks, and so no record of observables.csv.
    saved["journal"] = callbacks.pop("RecordRun", {"length": 0, "checksum": 0, "tail": ""})
    saved["resumable"] = saved.pop("between_steps") and saved["journal"]["length"] > 0
    old = saved["progress"]
    clock = old["clock"]
    saved["progress"] = {
        **{key: old[key] for key in ("rows", "stage", "rows_in_stage", "last_row", "velocities")},
        **{key: clock[key] for key in ("time", "effort", "retries")},
        "updates": callbacks.pop("LogLoss", {}).get("iteration", 0),
        "step_under_way": False,
        "inherited_residual": old["inherited_residual"],
        "step_size": {"wish": clock["wish"], "previous": clock["previous"]},
        "symptoms": old["trust"],
        "doubts": {
            "since": old["doubted_since"],
            "worst_error": old["worst_error"],
            "overstepped_at": old["overstepped_at"],
        },
        "history": old["series"],
    }


def _from_2_to_3(checkpoint: dict[str, Any]) -> None:
    """The companion starts when the run goes on, and errors.csv is then made from the old rows."""
    saved = checkpoint["oqs"]
    saved["companion"], saved["error_journal"] = None, {"length": 0, "checksum": 0, "tail": ""}
    saved["config"]["time"]["start"] = 0.0
    saved["envelopes"] = [[[value, 0.0] for value in values] for values in saved["envelopes"]]
    progress = saved["progress"]
    del progress["inherited_residual"], progress["symptoms"]["residual"]
    progress |= {"gaps": [], "lasting_gaps": [], "network_errors": []}
    progress["step_size"]["goal"] = None
    doubts = progress["doubts"]
    doubts["worst_errors"] = dict.fromkeys(("sx", "sy", "sz"), doubts.pop("worst_error"))
    doubts["unphysical"] = {}


def _from_3_to_4(checkpoint: dict[str, Any]) -> None:
    """A stored network keeps its undamped blocks, and so does its companion's."""
    saved = checkpoint["oqs"]
    for holder in (saved, (saved["companion"] or {}).get("oqs")):
        if holder:
            holder["architecture"]["damping"] = 0.0


def _from_4_to_5(checkpoint: dict[str, Any]) -> None:
    """The stored config gains the keys for arrays of atoms, so that it equals today's."""
    saved = checkpoint["oqs"]
    saved["frame"], saved["progress"]["follows_fields"] = None, False
    if "oqs" in (companion := saved["companion"] or {}):
        companion["oqs"]["frame"], companion["progress"]["follows_fields"] = None, False
    config = saved["config"]
    config["system"]["lattice"] |= {"positions": None, "kind": None}
    for term in config["system"]["hamiltonian"]:
        term["axis"] = None
    for observable in config["observables"]:
        observable["emission"] = False
    for jump in config["system"]["jumps"]:
        jump |= {"collective": False, "rate_matrix": None}


def _from_5_to_6(checkpoint: dict[str, Any]) -> None:
    """The stored config gains the keys for operations, derived observables and the window."""
    saved = checkpoint["oqs"]
    for progress in filter(None, (saved["progress"], (saved["companion"] or {}).get("progress"))):
        progress["instants"], worst = 0, progress["doubts"]["worst_errors"]
        progress["doubts"]["doubted"] = {n: e for n, e in worst.items() if e > _WARNING_LEVEL_OF_5}
    for holder in filter(None, (saved, (saved["companion"] or {}).get("oqs"))):
        holder["architecture"]["window"] = None
    saved["config"]["system"]["operations"], saved["config"]["network"]["window"] = [], None
    for observable in saved["config"]["observables"]:
        observable |= dict.fromkeys(("connected", "moments", "squeezing"), False)
        observable |= dict.fromkeys(("by", "structure_factor", "k", "purity", "renyi2"))
        observable |= dict.fromkeys(("mutual_information", "negativity"))


def _from_6_to_7(checkpoint: dict[str, Any]) -> None:
    """The checkpoint gains what a later run must know about its state. None means unknown."""
    saved = checkpoint["oqs"]
    config, time = saved["config"], saved["progress"]["time"]
    start, end = config["time"]["start"], config["time"]["end"]
    saved |= {"links": None, "initial_spin": [0.0, 0.0, 0.0], "start_checksum": None}
    # Only its result.json tells whether a search for a steady state has ended, and how.
    saved["finished"] = end is not None and time >= end - ROUND_OFF * max(abs(start), abs(end))
    doubts = saved["progress"]["doubts"]
    names = ", ".join({**doubts["doubted"], **doubts["unphysical"]}) if end is not None else ""
    saved["warnings"] = [f"The values of {names} may be far off."] if names else []
    saved["inherited_warnings"] = []
    saved["least_accuracy"] = config["accuracy"]
    saved["had_companion"] = config.get("companion", False)
    saved["fingerprints"] = _fingerprints_of_6(config["system"], saved["envelopes"], start, time)
    for progress in filter(None, (saved["progress"], (saved["companion"] or {}).get("progress"))):
        progress["drifts"], progress["step_size"]["stable_phase"] = {}, None
        progress["symptoms"] |= {"misfit": 0.0, "start_misfit": 0.0, "start_misses": []}
        doubts = progress["doubts"]
        doubts["since"] = dict.fromkeys(doubts["doubted"], doubts["since"] or 0.0)
        doubts["causes"] = dict.fromkeys(doubts["doubted"], "accuracy")


def _from_7_to_8(checkpoint: dict[str, Any]) -> None:
    """Step control, convergence and the error bars each get their part of `progress`."""
    saved, companion = checkpoint["oqs"], checkpoint["oqs"]["companion"] or {}
    old, optimizers = saved["progress"], [*checkpoint.get("optimizer_states", [])]
    _split_progress(saved)
    if "progress" in companion:
        _split_progress(companion)
        optimizers.append(companion["optimizer"])
    for group in (group for optimizer in optimizers for group in optimizer["param_groups"]):
        group.pop("thrifty", None)
    indicators, drifts, log = old["symptoms"], old["drifts"], old["doubts"]
    indicators["unmeasured"] = indicators.pop("floor", 0.0)  # Format 1 can lack it.
    indicators["misfit_sum"] = indicators.pop("misfit")
    drifts["curvatures"], log["above_level"] = drifts.pop("bends", []), log.pop("doubted")
    gaps = {"smoothed": old["lasting_gaps"], "pooled": old["gaps"]}
    errors = {"indicators": indicators, "drifts": drifts, "log": log, "gaps": gaps}
    saved["error_bars"] = errors | {"network_errors": old["network_errors"]}
    saved["last_row"], saved["plan"] = old["last_row"], None


def _from_8_to_9(checkpoint: dict[str, Any]) -> None:
    """A stored lattice transformer has the prior 1 in every slot, and no pooled input.

    The POVM has no stretch. Step control gains its factors on the work, and its own velocities.
    """
    saved = checkpoint["oqs"]
    companion = saved["companion"] or {}
    of_companion = companion.get("state_dict", {}), companion.get("frozen", {})
    for weights in (checkpoint["state_dict"], *of_companion):
        for key in [key for key in weights if key.endswith("network.slots")]:
            prefix = key.removesuffix("slots")
            weights[f"{prefix}priors"] = torch.ones(len(weights[f"{prefix}scores"]) // 4)
            weights[f"{prefix}pooled_prior"] = torch.tensor(0.0)
    for holder in (saved, companion):
        if "step_control" in holder:
            holder["step_control"]["factors"] = [1.0, 1.0]
            holder["progress"]["control_velocities"] = holder["progress"]["velocities"]
    for holder in (saved, companion.get("oqs", {})):
        holder.pop("initial_spin", None)
        if "architecture" in holder:
            holder["architecture"]["stretch"] = (1.0, 1.0, 1.0)


def _from_9_to_10(checkpoint: dict[str, Any]) -> None:
    saved = checkpoint["oqs"]
    saved["config"]["system"]["parameters"] = {}
    saved["error_bars"]["scan_drifts"] = {}
    saved |= {"variables": [], "last_scan": [], "scan_journal": {}}


def _from_10_to_11(checkpoint: dict[str, Any]) -> None:
    """All sites are spins ½."""
    saved = checkpoint["oqs"]
    saved["config"]["system"]["site"] = None
    for holder in filter(None, (saved, (saved["companion"] or {}).get("oqs"))):
        holder["architecture"]["dimensions"] = ()


def _from_11_to_12(checkpoint: dict[str, Any]) -> None:
    saved = checkpoint["oqs"]
    saved["cycle"] = {}
    for observable in saved["config"]["observables"]:
        observable |= dict.fromkeys(("entropy", "mode", "weights", "pattern", "directions"))


def _split_progress(holder: dict[str, Any]) -> None:
    old = holder["progress"]
    kept = "time rows updates stage rows_in_stage retries step_under_way velocities"
    holder["progress"] = {key: old[key] for key in kept.split()} | {"layers": old["instants"]}
    holder["convergence"] = old["history"]
    holder["step_control"] = old["step_size"] | {
        "effort": old["effort"],
        "is_rotating": old["follows_fields"],
        "overstepped_at": old["doubts"].pop("overstepped_at"),
    }


def _fingerprints_of_6(
    system: dict[str, Any], samples: list[list[list[float]]], start: float, time: float
) -> dict[str, Any] | None:
    """Format 6 held the values of all envelopes, named shapes too, at 17 evenly spaced times."""
    envelopes = {
        f"system.{name}[{k}].envelope": term["envelope"]
        for name in ("hamiltonian", "jumps")
        for k, term in enumerate(system[name])
        if term["envelope"] is not None
    }
    count = 17 if time > start else 1
    sums = {
        key: block_sums(np.array(values[:count]) @ [1, 1j])
        for (key, envelope), values in zip(envelopes.items(), samples, strict=True)
        if isinstance(envelope, str)
    }
    times = {"grid": [start, time, count], "other_times": torch.zeros(0, dtype=torch.float64)}
    return {**times, "sums": sums, "is_survey": False} if sums else None


_TO_THE_NEXT: dict[int, Callable[[dict[str, Any]], None]] = {
    1: _from_1_to_2,
    2: _from_2_to_3,
    3: _from_3_to_4,
    4: _from_4_to_5,
    5: _from_5_to_6,
    6: _from_6_to_7,
    7: _from_7_to_8,
    8: _from_8_to_9,
    9: _from_9_to_10,
    10: _from_10_to_11,
    11: _from_11_to_12,
}
