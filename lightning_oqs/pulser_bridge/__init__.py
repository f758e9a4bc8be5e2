"""Turns a Pulser sequence and its noise model into a `System`. Only this layer knows Pulser."""
