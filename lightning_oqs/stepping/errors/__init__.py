"""The error bar of each observable: the companion run, and the checks that need none."""
