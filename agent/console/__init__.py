"""Each command's options, and what it prints. It imports its work late, so that --help is quick."""
