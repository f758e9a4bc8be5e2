# Fig. S7: an open Ising chain with dephasing. Sweep system.hamiltonian[1].strength, which is g/2.
system:
  lattice: {shape: [8], periodic: false}
  hamiltonian:
    - {op: ZZ, strength: 0.5}
    - {op: X, strength: 2.0}
  jumps:
    - {op: "-", rate: 4.0}
    - {op: Z, rate: 2.0}
  initial: "+z"
task: steady_state
steady: {method: variational}
solver: {povm: pauli4}
