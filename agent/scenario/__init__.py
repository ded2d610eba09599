"""Scenario files: which feeder, over what time, under which limits."""

from .loading import built_in_scenarios, load_scenario
from .scenario import Scenario

__all__ = ["Scenario", "built_in_scenarios", "load_scenario"]
