"""Built-in scenarios and feeders, alert rules and the dashboard."""
