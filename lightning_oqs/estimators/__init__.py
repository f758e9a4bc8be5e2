"""What is measured on a state: rates of change, costs, observables and their errors."""
