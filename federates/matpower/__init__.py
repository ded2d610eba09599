"""MATPOWER case files, read as data: nothing in them is run."""

from .case import read_case

__all__ = ["read_case"]
