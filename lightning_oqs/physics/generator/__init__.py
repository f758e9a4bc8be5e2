"""The generator L of dp/dt = Lp: its blocks, its rotating frame and its symmetries."""
