"""jVMC's POVM solver on a case: `peer_jvmc.py CASE HIDDEN SAMPLES STEP STEPS OUTPUT`.

It follows jVMC's own Lindblad example: an autoregressive RNN, exact sampling and TDVP with Heun's
rule. The cell and the cutoff are the best of a search on `ring10`, and it gets our cube POVM.
"""

import json
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import jVMC
import numpy as np
import yaml


def main(case, hidden, samples, step, steps, output):
    system = yaml.safe_load(Path(case).read_text())["system"]
    grid = np.arange(np.prod(system["lattice"]["shape"])).reshape(system["lattice"]["shape"])
    size = grid.size
    bonds = [
        p
        for axis in range(grid.ndim)
        for p in zip(grid.flat, np.roll(grid, -1, axis).flat, strict=True)
    ]
    povm = jVMC.operator.POVM({"dim": "1D", "L": size}, theta=np.arccos(3**-0.5), phi=np.pi / 4)
    generator = jVMC.operator.POVMOperator(povm)
    terms = [(term["op"], term["strength"]) for term in system["hamiltonian"]]
    for name, strength in [*terms, ("decaydown", system["jumps"][0]["rate"])]:
        for sites in bonds if len(name) == 2 else [(k,) for k in range(size)]:
            generator.add({"name": name, "strength": strength, "sites": tuple(map(int, sites))})

    net = jVMC.nets.RNN1DGeneral(
        L=size,
        hiddenSize=int(hidden),
        depth=1,
        cell="GRU",
        inputDim=4,
        logProbFactor=1,
        realValuedOutput=True,
    )
    psi = jVMC.vqs.NQS(net, batchSize=4000, seed=0)
    psi(jnp.zeros((1, 1, size), dtype=np.int32))
    sign, axis = system["initial"]
    start = jVMC.operator.povm.get_1_particle_distributions(
        f"{axis}_{'up' if sign == '+' else 'down'}", povm
    )
    weights = psi._param_unflatten(psi.get_parameters())
    weights["outputDense"]["bias"] = jnp.log(start[1:] / start[0])
    weights["outputDense"]["kernel"] *= 1e-15
    psi.set_parameters(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(weights)]))

    sampler = jVMC.sampler.MCSampler(
        psi, (size,), jax.random.PRNGKey(0), numSamples=int(samples), mu=1, logProbFactor=1
    )
    equation = jVMC.util.TDVP(
        sampler, rhsPrefactor=-1.0, makeReal="real", pinvTol=1e-6, pinvCutoff=1e-6
    )
    stepper = jVMC.util.stepper.Heun(timeStep=float(step))
    record = {"time": [], "curves": [], "clock": []}
    for k in range(int(steps) + 1):
        if k:
            psi.set_parameters(
                stepper.step(0, equation, psi.get_parameters(), hamiltonian=generator, psi=psi)[0]
            )
        record["clock"].append(time.perf_counter())
        if k % round(0.1 / float(step)) == 0:
            drawn = np.asarray(sampler.sample(numSamples=30_000)[0])
            record["time"].append(k * float(step))
            record["curves"].append(
                [float(np.asarray(povm.observables[w])[drawn].mean()) for w in "XYZ"]
            )
    Path(output).write_text(json.dumps(record))


if __name__ == "__main__":
    main(*sys.argv[1:])
