"""Methods that keep the voltages as variables.

Numbers such as (5b) are equations of the paper: see docs/paper.md.
"""
