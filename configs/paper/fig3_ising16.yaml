# Figs. 3 and S2(a): the Ising ring at V = 2. Sweep system.hamiltonian[1].strength, which is g/2.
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
