"""Commands taps and capacitors: when to look for better positions, and what may move."""
