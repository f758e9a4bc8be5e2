"""Expectation values of a state with their sampling errors, and their time derivatives."""
