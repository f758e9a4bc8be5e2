"""The rates at which the Lindblad equation changes p and its conditionals, on samples."""
