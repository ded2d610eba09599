"""The controller: measurements in, decision out."""
