"""The method of Luo, Chen, Carrasquilla and Clark, Phys. Rev. Lett. 128, 090501 (2022).

The POVMs                                physics/sites/povm.py
The generator L, Eq. 3                   physics/generator/blocks.py
The transformer                          networks/paper.py
String states                            networks/distribution.py
The L1 cost of a time step, Eq. 4        solvers/l1_cost.py
Its gradient through the neighbours      solvers/paper/l1.py
The time step with Adam                  solvers/paper/time_step.py
Eq. 5, and the supplement's C₁ and C₂    solvers/paper/steady.py
"""
