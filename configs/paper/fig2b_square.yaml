# Fig. 2(b): the 3 x 3 Heisenberg lattice, at Jy = 1.8 and 1.0.
system:
  lattice: {shape: [3, 3], periodic: true}
  hamiltonian:
    - {op: XX, strength: 0.9}
    - {op: YY, strength: 1.8}
    - {op: ZZ, strength: 1.0}
  jumps:
    - {op: "-", rate: 1.0}
  initial: "+z"
task: dynamics
time: {end: 2.0}
