"""What can be estimated without solving a system: its time scales, spin waves and phases."""
