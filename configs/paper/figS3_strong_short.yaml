# Fig. S3: ten times the energy scale, at short times.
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
time: {end: 0.2}
