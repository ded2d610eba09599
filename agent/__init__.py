"""The Python API of Voltpursuit."""
