# Fig. 2(a): the Heisenberg ring. The paper goes up to `--system.lattice.shape [40]`.
system:
  lattice: {shape: [10], periodic: true}
  hamiltonian:
    - {op: XX, strength: 2.0}
    - {op: ZZ, strength: 1.0}
    - {op: Z, strength: 1.0}
  jumps:
    - {op: "-", rate: 1.0}
  initial: "-y"
task: dynamics
time: {end: 2.0}
