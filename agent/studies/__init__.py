"""Many runs of one scenario: sweeps, hosting capacity, and controllers of the user's own."""
