"""The model as a user writes it down: terms, jumps, envelopes, operations and the initial state."""
