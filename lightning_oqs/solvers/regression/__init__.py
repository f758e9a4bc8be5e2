"""The default method, which fits the network to explicit targets."""
