# The steady structure factor of the Heisenberg model in its ferromagnetic region, on 6 x 6.
system:
  lattice: {shape: [6, 6], periodic: true}
  hamiltonian:
    - {op: XX, strength: 0.9}
    - {op: YY, strength: 1.15}
    - {op: ZZ, strength: 1.0}
  jumps:
    - {op: "-", rate: 1.0}
  initial: "-z"
task: steady_state
observables:
  - {name: s, structure_factor: XX, k: [[0, 0]]}
