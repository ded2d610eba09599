"""Numerics: network model, power flow and FPP-SCA. No HELICS and no simulator."""
