"""The reduced surrogate: the power flow eliminates the voltages, leaving only P and Q."""
