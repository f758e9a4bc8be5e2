# Fig. S5: run with `lightning-oqs ensemble`.
system:
  lattice: {shape: [16], periodic: true}
  hamiltonian:
    - {op: ZZ, strength: 0.5}
    - {op: X, strength: 1.0}
  jumps:
    - {op: "-", rate: 1.0}
  initial: "+z"
task: steady_state
steady: {method: variational}
solver: {povm: pauli4}
