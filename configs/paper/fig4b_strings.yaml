# Fig. 4(b): run with network.strings 0, 1, 2, 4 and 8.
system:
  lattice: {shape: [3, 3], periodic: true}
  hamiltonian:
    - {op: XX, strength: 0.9}
    - {op: YY, strength: 1.8}
    - {op: ZZ, strength: 1.0}
  jumps:
    - {op: "-", rate: 1.0}
  initial: "+z"
task: steady_state
steady: {method: variational}
network: {strings: 8}
