"""The Lindblad equation as an equation for POVM probabilities. No network, no Lightning."""
