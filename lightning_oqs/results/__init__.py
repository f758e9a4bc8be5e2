"""What a run found: values, warnings, states, plots, and their exchange with QuTiP."""
