"""What belongs to a process: launching, child processes and signals."""
