"""FPP-SCA as its paper gives it.

Numbers such as (5b) are equations of the paper: see docs/paper.md.
"""
