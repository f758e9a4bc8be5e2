"""The `lightning-oqs` command, with one file for each of its commands."""
