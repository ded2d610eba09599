"""A proved lower bound on the cost, from the semidefinite relaxation.

Numbers such as (5b) are equations of the paper: see docs/paper.md.
"""
