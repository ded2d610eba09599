"""Metrics, alarms, health checks and the live page of a running agent."""

from .monitor import Monitor
from .settings import Metrics

__all__ = ["Metrics", "Monitor"]
