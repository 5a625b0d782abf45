"""Solvers: the one loop, unrolling and linear solves, then one file a method."""
