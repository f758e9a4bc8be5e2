"""Chooses how the state is represented: the path, the frame and the POVM."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from lightning_oqs.config.settings import Config
from lightning_oqs.equation import Equation, Model
from lightning_oqs.networks.base import Network
from lightning_oqs.networks.lattice import LatticeTransformer
from lightning_oqs.physics.analysis.balance import balanced_stretch
from lightning_oqs.physics.generator.blocks import Generator, are_long_range
from lightning_oqs.physics.generator.table import MAX_TABLE_SPINS, MAX_TABLE_STATES
from lightning_oqs.physics.model.drives import Drive, Weights, rates_by_site
from lightning_oqs.physics.model.operations import OperationLayer
from lightning_oqs.physics.observables.product_state import ProductState
from lightning_oqs.physics.sites.povm import RARE, REGULAR, Povm, rarest_outcome
from lightning_oqs.physics.sites.strings import OperatorSum


@dataclass(frozen=True)
class RepresentationRules:
    """In these rules a field is the frequency at which one-site terms make a spin precess.

    Attributes:
        field_for_frame: A rotating frame needs a field of this many times the sum of the couplings
            and jump rates at any spin.
        angle_for_frame: It also needs a precession by this many radians during the run. With
            less, a run can afford rows so close that straight lines between them follow the spins.
        field_for_blurring: A field of this many times the couplings and jump rates that mix a spin
            rotates it by about π/2 before they have done so.
        samples_for_marginals: These estimate the one-spin probabilities of a stored state.
        readout: The exponent in `balanced_stretch`, tuned on `configs/cases`.
        least_stretch: With less, a pure spin between two axes would have a rare outcome.
    """

    field_for_frame: float = 4.0
    angle_for_frame: float = 10.0
    field_for_blurring: float = 2.0
    samples_for_marginals: int = 240
    readout: float = 0.15
    least_stretch: float = 0.7


RULES = RepresentationRules()
_TIE = 1e-9  # Round parameters often meet a threshold exactly, and round-off must not decide.


def explain_path(config: Config) -> str:
    if config.on_table:
        outcomes = config.system.space.dimension**2
        return f"The table of all {outcomes} outcomes, which is small enough to list."
    if config.system.varies:
        return "Sampled, since each member of a family would need a table of its own."
    if config.solver.path:
        return "Sampled, as `solver.path` asks."
    are_spins = config.system.space.has_only_qubits
    most = f"{MAX_TABLE_SPINS} spins" if are_spins else f"{MAX_TABLE_STATES} states"
    return f"Sampled, since a table of all outcomes takes at most {most}."


def choose_frame(config: Config, model: Model) -> tuple[bool, str]:
    """Whether to hold the state in the interaction picture of the one-site Hamiltonians."""
    if config.solver.method != "regression" or config.steady.method != "evolution":
        return False, "The laboratory's, since only the default time steps have a rotating frame."
    fields, others = rates_by_site(model.drives, model.system.space)
    # The frame cannot follow the part of a field that differs within a family.
    is_varied = np.array([bool(drive.variation) for drive in model.drives], dtype=bool)[:, None]
    fields, others = fields * ~is_varied, others + fields * is_varied
    fastest, rest = ((model.survey.peaks @ rates).max(initial=0) for rates in (fields, others))
    compared = f"the fields reach the frequency {fastest:.3g}, and the other terms {rest:.3g}"
    if fastest <= RULES.field_for_frame * rest:
        return False, f"The laboratory's, since {compared}."
    times, envelopes = model.survey.between(-math.inf, math.inf)
    angle = np.trapezoid(np.abs(Weights(model.drives).of(envelopes)) @ fields.max(1), times)
    if config.task == "dynamics" and angle <= RULES.angle_for_frame:
        return False, f"The laboratory's, since the fields rotate a spin by only {angle:.2g} rad."
    return True, f"It rotates with the fields, which would otherwise set the step: {compared}."


def choose_povm(
    config: Config, model: Model, preferred: str | None, is_rotating: bool
) -> tuple[Povm, str]:
    """`cube`, or `blurred` if an outcome could become so rare that sampling loses it.

    The time step cannot restore an outcome that is never drawn. `preferred` is the solver's POVM.
    On the sampled path the POVM is also stretched, if its axes stay those of the couplings.
    """
    if not model.system.space.has_only_qubits:
        why = "since a pure state of more than two levels is seldom far from a rare outcome"
        return Povm("blurred"), f"`blurred`, a symmetric POVM with white noise, {why}."
    if asked := config.solver.povm or preferred:
        key = "povm" if config.solver.povm else "method"
        return Povm(asked), f"`{asked}`, as `solver.{key}` asks."
    layers, stretch = model.system.instants(), REGULAR
    is_at_rest = not is_rotating and not any(layer.rotations for layer in layers)
    if is_at_rest and config.solver.method == "regression" and not config.on_table:
        generator = Generator(model.system, Povm("cube"), drives=model.drives)
        stretch = balanced_stretch(
            generator, model.survey.peaks, RULES.readout, RULES.least_stretch
        )
    cube, blurred = Povm("cube", stretch), Povm("blurred", stretch)
    if rarest_outcome(cube.probabilities(f.rho, [2] * len(f.sites)) for f in model.factors) < RARE:
        return blurred, f"{blurred}, since the initial state has a rare outcome in `cube`."
    if not config.on_table and _leaves_axes_while_pure(config, model, layers, is_rotating):
        return blurred, f"{blurred}, since a pure spin can rotate to where an outcome is rare."
    return cube, f"{cube}, in which no outcome of the initial state is rare."


@torch.no_grad()
def warnings_on_stored_povm(config: Config, equation: Equation, network: Network) -> list[str]:
    """A stored state cannot change its POVM, so warn if sampling could lose an outcome of it."""
    povm, is_default = equation.povm, config.solver.method == "regression"
    is_safe = povm.of(2).least_probability >= RARE
    if config.on_table or is_safe or config.solver.povm or not is_default:
        return []
    random = torch.Generator().manual_seed(0)
    uniforms = torch.rand(RULES.samples_for_marginals, network.size, generator=random)
    if isinstance(network, LatticeTransformer) and network.embedding:
        network = network.given(equation.model.family.draw(len(uniforms), random))
    marginals = network.conditionals(network.sample(uniforms)).mean(0).numpy()
    rarest = marginals.min()
    # Channels are left out, or most two-time correlations of nearly pure spins would warn.
    rotations = [layer for layer in equation.layers if layer.rotations]
    is_rotating = equation.generator.in_rotating_frame
    if _leaves_axes_while_pure(config, equation.model, rotations, is_rotating):
        bloch_length = np.linalg.norm(marginals @ povm.of(2).basis_values[:, 1:], axis=1).max()
        rarest = min(rarest, (1 - bloch_length) / 4)
    warning = (
        f"The stored state is held in the `{povm.name}` POVM, in which an outcome can become too "
        "rare for this run to sample. Any value may be off by more than its error. Compute the "
        "stored state again with `solver.povm: blurred`."
    )
    return [warning] if rarest < RARE else []


def _leaves_axes_while_pure(
    config: Config, model: Model, layers: list[OperationLayer], is_rotating: bool
) -> bool:
    """Whether a spin can rotate away from the x, y and z axes before anything mixes it."""
    if model.system.varies:
        has_own_fields = any(
            len(s) == 1 for d in model.drives if d.variation for s in d.hamiltonian
        )
        examples = (config.model_copy(update={"system": one}) for one in model.system.examples())
        return (is_rotating and has_own_fields) or any(
            _leaves_axes_while_pure(one, Model.of(one), layers, is_rotating) for one in examples
        )
    drives, space, peaks = model.drives, model.system.space, model.survey.peaks
    fields, others = rates_by_site(drives, space)
    mixing = peaks @ rates_by_site(_weighted_by_initial_deviation(model), space)[1]
    leaves = _rotates_before_mixing(peaks @ fields, mixing) and not is_rotating
    pairs = {tuple(dict(s)) for drive in drives for s in drive.hamiltonian if len(s) == 2}
    is_shared = any(drive.shared for drive in drives)
    if is_shared or are_long_range(len(pairs), space.size) or config.task == "steady_state":
        # Many partners together act on a spin as a mean field, so only its own jumps mix it. So do
        # a few partners, once they have had the time to order.
        own = [drive._replace(hamiltonian={}, shared=None) for drive in drives]
        jumps = peaks @ rates_by_site(own, space)[1]
        leaves |= _rotates_before_mixing(peaks @ others - jumps, jumps)
    return leaves or not all(layer.keeps_axes() for layer in layers)


def _rotates_before_mixing(rotation: np.ndarray, mixing: np.ndarray) -> bool:
    """Whether rotation > `field_for_blurring` · mixing at any spin, for these two rates."""
    return bool((rotation > (RULES.field_for_blurring + _TIE) * mixing).any())


def _weighted_by_initial_deviation(model: Model) -> list[Drive]:
    """The drives, with each Pauli string of H times its standard deviation in the initial state.

    A coupling does not mix the spins of its own eigenstate until a field has rotated them.
    """
    if not model.factors:
        return model.drives
    start = ProductState(model.factors, model.system.space)

    def weighted(terms: OperatorSum) -> OperatorSum:
        return {s: c * math.sqrt(max(1 - start.mean(s) ** 2, 0)) for s, c in terms.items()}

    return [drive._replace(hamiltonian=weighted(drive.hamiltonian)) for drive in model.drives]
