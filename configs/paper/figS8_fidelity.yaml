# Fig. S8: fidelity with the exact steady state. Sweep network.width.
system:
  lattice: {shape: [4], periodic: true}
  hamiltonian:
    - {op: ZZ, strength: 0.075}
    - {op: X, strength: 0.5}
  jumps:
    - {op: "-", rate: 0.5}
  initial: "+z"
task: steady_state
steady: {method: variational}
solver: {povm: pauli4}
exact: true
