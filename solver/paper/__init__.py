"""FPP-SCA as its paper gives it."""
