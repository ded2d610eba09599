"""HELICS: the federate, the broker, our topics and both their ends, and peers."""
