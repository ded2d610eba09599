"""A feeder's optimal power flow, by whichever surrogate is asked for."""
