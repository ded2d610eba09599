"""OpenDSS as the reader of a feeder and as the plant."""
