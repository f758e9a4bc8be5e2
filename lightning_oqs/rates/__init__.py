"""The rates at which the Lindblad equation changes p and its conditionals, on samples.

The network holds p(a) = Π qₖ(aₖ), where qₖ(x) = p(x | a₁…aₖ₋₁) is the conditional of *token* k, the
k-th spin in the reading order. A sampled time step needs to know how dp/dt = Lp changes each qₖ.
docs/derivation.md derives that and lists the symbols. Labels such as (D8) are its equations.

**For short-range couplings, the rate of a token comes from `TokenEstimator.of_tokens`**, through
its `_rates`, in `short_range/token_estimator.py`. Read that first. It adds up the flux
Fₖ(x) = [dp(a₁…aₖ₋₁, x)/dt] / p(a₁…aₖ₋₁) from the terms of L, and returns

    rₖ(x) = d ln qₖ(x)/dt = Fₖ(x)/qₖ(x) - Σ_x′ Fₖ(x′).    (D8)

A solver loads hL in place of L, so it gets h rₖ(x), the change in one step.

The modules:

- `local_estimator` gives the local rate ℓ = Lp/p of a whole sample, (D3), for any terms and any
  network.
- `short_range.token_estimator` gives rₖ(x) for terms on one or two spins. `passing_bonds` helps it
  with the bonds that have other tokens between their ends.
- `long_range.pair_estimator` gives both ℓ and rₖ(x), where most pairs of spins are coupled.
- `connections` looks up the entries L[a, b] for the neighbours b of a sample a, and
  `sweep` builds up the ratios p(b)/p(a).
- `changes` estimates how each conditional changes with the earlier outcomes.

`planning/targets.py` chooses the estimator of a run. `solvers/regression/` integrates the rates to
targets and fits the network to them.
"""
