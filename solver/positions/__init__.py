"""Whole steps of taps and capacitors, chosen above the interval solver."""
