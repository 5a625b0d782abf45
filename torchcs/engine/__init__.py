"""What every method shares: the problem, the loop, unrolling, linear solves and results."""
