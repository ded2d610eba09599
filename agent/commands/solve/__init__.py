"""`solve`: one operating point, and why it is infeasible if it is."""
