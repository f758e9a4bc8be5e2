# Figs. 4(a), S2(b) and S6: sweep system.hamiltonian[1].strength, which is Jy, for each
# steady.method. The paper's larger network is `network: {layers: 2, width: 64}`.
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
