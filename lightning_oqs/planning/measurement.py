"""Chooses the samples behind each row of observables."""

import math
from dataclasses import dataclass, replace

from lightning_oqs.config.settings import Config
from lightning_oqs.equation import Model
from lightning_oqs.physics.observables.modes import Mode

# At `accuracy: 1` a row rests on this many outcomes of single spins, which gives a site average a
# sampling error of at most 0.004.
_OUTCOMES_PER_ROW = 200_000
_LEAST_SAMPLES = 2000
_MOST_EXTRA = 4  # A column of single sites or of a few pairs gets up to this many times as many.
_FOR_MODES = 4  # The g² of a mode is made of products of four spins, which are noisier than pairs.
# For one, two and three scanned parameters, the least and the most evenly spaced nodes on an axis.
_NODES = {1: (13, 41), 2: (9, 13), 3: (7, 7)}
# All nodes together get this many times the samples of a single system: at an output time, and in
# any other row. A steady state is a mean over many such rows.
_FOR_NODES_AT_OUTPUTS, _FOR_NODES_BETWEEN = 6, 2
_LEAST_AT_NODE = 384


@dataclass(frozen=True)
class MeasurementPlan:
    """The samples over all ranks. The table path needs none.

    Attributes:
        at_outputs: For a row at an output time.
        between_outputs: For any other row, which only has to resolve site averages.
        for_derived: For the structure factors, moments, modes and reduced states at an output time.
        nodes: In a scan, where the state is measured along each axis, which runs from -1 to 1.
        at_nodes: The samples for each node: between the output times, and at them.
        all_rows_are_outputs: Whether every row gets the samples of an output time.
        has_checks: Whether to measure what a companion does not need: the state of each bond, the
            time derivatives of the user's observables, and the `Diagnosis` of each step.
    """

    at_outputs: int
    between_outputs: int
    for_derived: int
    nodes: tuple[tuple[float, ...], ...] = ()
    at_nodes: tuple[int, int] = (0, 0)
    all_rows_are_outputs: bool = False
    has_checks: bool = True


def choose_measurement(config: Config, model: Model) -> tuple[MeasurementPlan, str]:
    size, asked, accuracy = model.system.size, config.solver.measurement_samples, config.accuracy

    def samples(terms: float) -> int:
        """For a mean over this many terms. Measuring is cheap, so a rough run saves little."""
        usual = max(_OUTCOMES_PER_ROW / terms, _LEAST_SAMPLES)
        return asked or max(_LEAST_SAMPLES, round(usual * max(accuracy**0.75, accuracy**0.5)))

    terms = min(quantity.terms for quantity in model.observables.values() if not quantity.column)
    at_outputs, between = samples(max(terms, size / _MOST_EXTRA)), samples(max(terms, size))
    # A steady state is a mean over many rows, so one row needs no extra samples.
    extra = _MOST_EXTRA if config.task == "dynamics" and not asked else 1
    functions = (q.column.function for q in model.observables.values() if q.column)
    extra *= _FOR_MODES if not asked and any(isinstance(f, Mode) for f in functions) else 1
    why = "`solver.measurement_samples` asks" if asked else "the noisiest observable needs"
    reason = "Exact sums over the table." if config.on_table else f"{at_outputs} samples, as {why}."
    plan = MeasurementPlan(at_outputs, between, extra * between)
    if not (scanned := model.family.scanned):
        return plan, reason
    nodes = tuple(_nodes(len(one.grid()), *_NODES[len(scanned)]) for one in scanned.values())
    count = math.prod(map(len, nodes))
    totals = [_FOR_NODES_BETWEEN * between, _FOR_NODES_AT_OUTPUTS * at_outputs]
    few, many = (asked or max(total // count, _LEAST_AT_NODE) for total in totals)
    many = many if config.task == "dynamics" else few
    reason += f" The scan is measured at {count} values, with {many} samples at each."
    return replace(plan, nodes=nodes, at_nodes=(few, many)), reason


def _nodes(points: int, least: int, most: int) -> tuple[float, ...]:
    """The points and evenly spaced ones between them, unless these would be too many.

    A spline's derivative is worst at the ends, so a further node lies a quarter spacing from each.
    """
    gaps = min((points - 1) * math.ceil((least - 1) / (points - 1)), most - 1)
    places = 0, 0.25, *range(1, gaps), gaps - 0.25, gaps
    return tuple(2 * place / gaps - 1 for place in places)
