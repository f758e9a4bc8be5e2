"""Small systems, and settings that make a run cheap where its accuracy does not matter."""

import numpy as np

CHEAP = {"network": {"width": 16}, "solver": {"iterations": 8}}
CHEAP_SAMPLED = {
    "network": {"width": 16},
    "solver": {"iterations": 8, "path": "sampled", "samples": 96, "measurement_samples": 500},
}
CHEAP_PAPER = {"solver": {"method": "paper", "samples": 32, "iterations": 3}}


def ring(size=3, **changes):
    return {
        "lattice": {"shape": [size], "periodic": True},
        "hamiltonian": [
            {"op": "XX", "strength": 0.8},
            {"op": "ZZ", "strength": 0.4},
            {"op": "Y", "strength": 0.5},
        ],
        "jumps": [{"op": "-", "rate": 1.0}],
        "initial": "+z",
        **changes,
    }


def plane(rows, columns, **changes):
    return ring(lattice={"shape": [rows, columns], "periodic": True}, **changes)


def random_system(seed, size=3):
    """Random words of one to three letters, in H and as jumps, on random sites."""
    random = np.random.default_rng(seed)

    def terms(letters, number):
        return [
            {
                "op": "".join(random.choice(list(letters), length)),
                number: float(random.uniform(0.2, 1)),
                "sites": [random.permutation(size)[:length].tolist()],
            }
            for length in (1, 1, 2, 2, 3)
        ]

    labels = random.choice(["+x", "-x", "+y", "-y", "+z", "-z"], size).tolist()
    return ring(
        size, hamiltonian=terms("IXYZ", "strength"), jumps=terms("XYZ+-", "rate"), initial=labels
    )


def family_of(lattice, **changes):
    """A scan with a shared random rate, a random field on each site and a coupling on each bond."""
    return {
        "lattice": lattice,
        "parameters": {
            "g": {"range": [0.5, 2], "points": 4},
            "loss": {"uniform": [0.5, 1.5]},
            "w": {"normal": [0.2, 0.4], "each": True},
            "J": {"uniform": [-0.5, 1], "each": True},
            "half": 0.5,
        },
        "hamiltonian": [
            {"op": "X", "strength": "half*g"},
            {"op": "Z", "strength": "w"},
            {"op": "ZZ", "strength": "J"},
            {"op": "XY", "strength": "J^2 - g/4"},
        ],
        "jumps": [{"op": "-", "rate": "loss*g"}],
        "initial": "+z",
        **changes,
    }
