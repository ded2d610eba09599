"""A run's folder: its tables, totals and checkpoints."""
