"""OpenDSS as the reader of a feeder and as the plant."""

from .library import load_library

load_library()
