# Fig. S4: ten times the energy scale, at long times.
system:
  lattice: {shape: [10], periodic: true}
  hamiltonian:
    - {op: XX, strength: 20.0}
    - {op: ZZ, strength: 10.0}
    - {op: Z, strength: 10.0}
  jumps:
    - {op: "-", rate: 1.0}
  initial: "-y"
task: dynamics
time: {end: 3.0, step: 0.015}
