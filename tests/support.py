"""Small systems for the tests, and QuTiP's answers to them, built without the package's help."""

import csv
import itertools
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import qutip
import torch
import yaml

from lightning_oqs import Config
from lightning_oqs.front.commands import main
from lightning_oqs.front.job import Job
from lightning_oqs.training.problem import Problem

ROOT = Path(__file__).parents[1]
SPINS = ("sx", "sy", "sz")
LETTERS = {
    "I": qutip.qeye(2),
    "X": qutip.sigmax(),
    "Y": qutip.sigmay(),
    "Z": qutip.sigmaz(),
    "+": qutip.sigmap(),
    "-": qutip.sigmam(),
}
QUIET = {"logger": False, "enable_progress_bar": False}
CHEAP = {"network": {"width": 16}, "solver": {"iterations": 8}}
CHEAP_SAMPLED = {
    "network": {"width": 16},
    "solver": {"iterations": 8, "path": "sampled", "samples": 96, "measurement_samples": 500},
}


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


def size_of(system):
    return int(np.prod(system["lattice"]["shape"]))


def embed(word, sites, size):
    factors = dict(zip(sites, word, strict=True))
    return qutip.tensor([LETTERS[factors.get(site, "I")] for site in range(size)])


def bonds(lattice):
    shape, found = lattice["shape"], {}
    for point, axis in itertools.product(np.ndindex(*shape), range(len(shape))):
        after = np.add(point, np.eye(len(shape), dtype=int)[axis])
        if lattice.get("periodic") or after[axis] < shape[axis]:
            pair = [int(np.ravel_multi_index(p, shape, mode="wrap")) for p in (point, after)]
            found.setdefault(frozenset(pair), pair)
    return [pair for key, pair in found.items() if len(key) == 2]


def qutip_model(system):
    size = size_of(system)

    def placed(term):
        everywhere = range(size) if len(term["op"]) == 1 else bonds(system["lattice"])
        return [
            embed(term["op"], np.ravel(s).tolist(), size) for s in term.get("sites", everywhere)
        ]

    terms = [term["strength"] * op for term in system["hamiltonian"] for op in placed(term)]
    jumps = [jump["rate"] ** 0.5 * op for jump in system["jumps"] for op in placed(jump)]
    labels = (
        system["initial"] if isinstance(system["initial"], list) else [system["initial"]] * size
    )
    rho = qutip.tensor([(1 + int(f"{sign}1") * LETTERS[axis.upper()]) / 2 for sign, axis in labels])
    return sum(terms, qutip.qzero([2] * size)), jumps, rho


def spin_operators(size):
    return [sum(embed(letter, [k], size) for k in range(size)) / size for letter in "XYZ"]


def miss(result, hamiltonian, jumps, rho, **options):
    """The largest difference from QuTiP in sx, sy and sz, over all rows."""
    e_ops = spin_operators(len(rho.dims[0]))
    exact = qutip.mesolve(
        hamiltonian, rho, result.times, jumps, e_ops=e_ops, options=options or None
    )
    return np.abs([result.values[name] for name in SPINS] - np.array(exact.expect)).max()


def problem_of(system, scramble=0.0, **settings):
    problem = Problem(Config(system=system, time={"end": 1}, **settings), seed=0)
    with torch.no_grad():
        for parameter in problem.state.parameters():
            parameter += scramble * torch.randn_like(parameter)
    return problem


def all_outcomes(size):
    return torch.tensor(list(itertools.product(range(4), repeat=size)), dtype=torch.uint8)


def dense_generator(problem, time=0.0):
    """L as one matrix, with each entry placed by hand from the blocks."""
    generator, outcomes = problem.generator, all_outcomes(problem.state.size).numpy().astype(int)
    matrix = 0
    for support, block in generator.blocks(generator.weights(time)).items():
        inside = np.ravel_multi_index(outcomes[:, support].T, [4] * len(support))
        outside = np.delete(outcomes, support, 1)
        matrix = matrix + block[np.ix_(inside, inside)] * (outside[:, None] == outside).all(-1)
    return torch.tensor(matrix, dtype=torch.float32)


def job_of(system, folder="run", seed=0, resume=None, trainer=None, **settings):
    arguments = {**QUIET, "default_root_dir": folder, **(trainer or {})}
    return Job(Config(system=system, **settings), seed, resume, arguments)


def solve(system, **arguments):
    return job_of(system, **arguments).run()


def write_config(path="case.yaml", **config):
    Path(path).write_text(yaml.safe_dump({"system": ring(), **config}))
    return str(path)


def flags(config, folder="run", *more, command="fit"):
    return [
        command,
        "--config",
        config,
        "--trainer.default_root_dir",
        folder,
        "--trainer.logger",
        "false",
        *more,
    ]


def fit(config, folder="run", *more):
    return main(flags(config, folder, *more))


def launch(arguments, prefix=(), **options):
    command = [sys.executable, *prefix, "-m", "lightning_oqs", *arguments]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def finish(process, status=0):
    output = process.communicate(timeout=300)[0]
    assert process.returncode == status, output
    return output


def rows(folder="run"):
    path = Path(folder) / "observables.csv"
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def wait_for_rows(process, count, folder="run"):
    deadline = time.monotonic() + 200
    while len(rows(folder)) < count:
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.01)
