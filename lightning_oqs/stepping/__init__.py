"""Takes a run from step to step, without Lightning.

`integrator.py` makes the steps, for the run and its companion alike. `control/` chooses their
lengths and decides on convergence. `errors/` watches the accepted steps and gives the error bars.
`simulation.py` joins these, and makes the rows of results.
"""
