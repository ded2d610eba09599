"""The command line's side of each command: its options, and what it prints."""
