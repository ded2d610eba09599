"""What a field does not measure: its loads, its sun and the positions of its controls."""
