"""Methods that keep the voltages as variables."""
