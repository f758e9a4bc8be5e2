# A 6 x 6 Heisenberg lattice, J = (0.9, 1.8, 1), which no exact method reaches.
system:
  lattice: {shape: [6, 6], periodic: true}
  hamiltonian:
    - {op: XX, strength: 0.9}
    - {op: YY, strength: 1.8}
    - {op: ZZ, strength: 1.0}
  jumps:
    - {op: "-", rate: 1.0}
  initial: "+z"
task: dynamics
time: {end: 2.0}
