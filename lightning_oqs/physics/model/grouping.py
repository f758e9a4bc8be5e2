"""Groups the terms of a system into drives: by their envelope, and by their weight in a family."""

from collections import defaultdict
from collections.abc import Sequence

from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.model import formulas
from lightning_oqs.physics.model.drives import Drive, Variation
from lightning_oqs.physics.model.envelopes import Pulse, same_envelope
from lightning_oqs.physics.model.family import Family
from lightning_oqs.physics.model.terms import Jump, Term
from lightning_oqs.physics.sites import strings
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.strings import OperatorSum


def hamiltonian_drives(
    terms: Sequence[Term], lattice: Lattice, space: Space, family: Family
) -> list[Drive]:
    """Each has the key of the first term with its envelope."""
    groups: dict[tuple[int, Variation | None], dict[int, OperatorSum]] = defaultdict(dict)
    firsts: list[int] = []
    for k, term in enumerate(terms):
        same = (j for j in firsts if same_envelope(terms[j].envelope, term.envelope))
        first, key = next(same, k), f".hamiltonian[{k}]"
        if first == k:
            firsts.append(k)
        fixed, varied = formulas.split(term, lattice, family, key)
        for variation, part in ((None, fixed), *varied):
            groups[first, variation][k] = strings.add(part.operators(lattice, key, space))
    drives = []
    for (first, variation), operators in groups.items():
        total, envelope = strings.add(operators.values()), terms[first].envelope
        real: OperatorSum = {string: c.real for string, c in total.items() if c.real}
        drive = Drive(f"hamiltonian[{first}]", envelope, real, [], variation=variation)
        is_real = envelope is None or isinstance(envelope, Pulse)
        # The varying parts are Hermitian only together, which `System` tests on its examples.
        if strings.is_hermitian(total) or (variation and is_real):
            drives.append(drive)
        elif is_real:
            k = next((k for k, one in operators.items() if not strings.is_hermitian(one)), first)
            raise ValueError(
                f".hamiltonian[{k}]: {' + '.join(terms[k].op)} leaves H not Hermitian; make its "
                "strength real, or add the conjugate term with the same envelope"
            )
        else:
            skew: OperatorSum = {string: c.imag for string, c in total.items() if c.imag}
            drives.append(drive._replace(skew=skew))
            drives.append(drive._replace(hamiltonian=strings.scaled(skew, -1), imaginary=True))
    return drives


def jump_drives(
    jumps: Sequence[Jump], lattice: Lattice, space: Space, family: Family
) -> list[Drive]:
    """One for each entry, and one more for each weight that its rate has in a family."""
    drives = []
    for k, jump in enumerate(jumps):
        key = f"jumps[{k}]"
        fixed, varied = formulas.split(jump, lattice, family, f".{key}")
        for variation, part in ((None, fixed), *varied):
            operators = part.operators(lattice, f".{key}", space)
            shared = part.shared(lattice, f".{key}") if operators else None
            drive = Drive(key, jump.envelope, {}, operators, shared=shared, variation=variation)
            drives.append(drive)
    return drives
