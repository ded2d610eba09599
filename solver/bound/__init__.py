"""A proved lower bound on the cost, from the semidefinite relaxation."""
