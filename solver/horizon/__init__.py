"""The batteries' schedule over a horizon: a linear program on the exact power flow's gradients."""
