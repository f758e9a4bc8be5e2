# Long-range order grows from all spins down in the Heisenberg model on 4 x 4.
system:
  lattice: {shape: [4, 4], periodic: true}
  hamiltonian:
    - {op: XX, strength: 0.9}
    - {op: YY, strength: 1.15}
    - {op: ZZ, strength: 1.0}
  jumps:
    - {op: "-", rate: 1.0}
  initial: "-z"
task: dynamics
time: {end: 4.0}
observables:
  - {name: xx, correlation: XX}
  - {name: yy, correlation: YY}
  - {name: zz, correlation: ZZ}
