"""Metrics, alarms, health and the live page."""
