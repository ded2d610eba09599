"""The agent's step and the plant's. Neither waits: a link does that."""
