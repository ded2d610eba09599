"""Dispatches batteries: what to expect, when to make a schedule, and what it asks of each step."""
