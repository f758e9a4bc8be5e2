# A Heisenberg ring of 6 decaying spins, beside QuTiP's exact curve.
system:
  lattice: {shape: [6], periodic: true}
  hamiltonian:
    - {op: XX, strength: 2.0}
    - {op: ZZ, strength: 1.0}
    - {op: Z, strength: 1.0}
  jumps:
    - {op: "-", rate: 1.0}
  initial: "-y"
task: dynamics
time: {end: 2.0}
exact: true
