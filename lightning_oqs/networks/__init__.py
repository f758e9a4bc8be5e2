"""Autoregressive networks that hold a distribution over outcomes. No Lindblad equation."""
