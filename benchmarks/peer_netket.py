"""NetKet's `SteadyState` on the 16-spin Ising ring at g = 2: `peer_netket.py SECONDS OUTPUT`.

The ansatz, optimiser and preconditioner are those of NetKet's tutorial on this model. It trains
for SECONDS after compiling, and is measured outside that time.
"""

import json
import sys
import time
from pathlib import Path

import jax
import netket as nk
from netket.operator import spin

SIZE = 16


def main(seconds, output):
    space = nk.hilbert.Spin(0.5, SIZE)
    hamiltonian = sum(
        spin.sigmax(space, k) + 0.5 * spin.sigmaz(space, k) @ spin.sigmaz(space, (k + 1) % SIZE)
        for k in range(SIZE)
    )
    lindbladian = nk.operator.LocalLiouvillian(
        hamiltonian, [spin.sigmam(space, k) for k in range(SIZE)]
    )
    state = nk.vqs.MCMixedState(
        nk.sampler.MetropolisLocal(lindbladian.hilbert),
        nk.models.NDM(alpha=1, beta=1),
        n_samples=2000,
        n_samples_diag=16_000,
        seed=0,
        sampler_seed=0,
    )
    state.init_parameters(jax.nn.initializers.normal(stddev=0.01), seed=0)
    driver = nk.SteadyState(
        lindbladian,
        nk.optimizer.Sgd(0.01),
        variational_state=state,
        preconditioner=nk.optimizer.SR(diag_shift=0.01),
    )
    driver.run(1, show_progress=False)
    began = time.perf_counter()
    while time.perf_counter() - began < float(seconds):
        driver.run(1, show_progress=False)
    record = {"seconds": time.perf_counter() - began, "iterations": driver.step_count}
    for name, pauli in (("sx", spin.sigmax), ("sy", spin.sigmay), ("sz", spin.sigmaz)):
        record[name] = (
            float(state.expect(sum(pauli(space, k) for k in range(SIZE))).mean.real) / SIZE
        )
    Path(output).write_text(json.dumps(record))


if __name__ == "__main__":
    main(*sys.argv[1:])
