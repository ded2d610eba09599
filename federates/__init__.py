"""The outside: simulators, profiles and HELICS."""
