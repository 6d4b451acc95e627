"""Spike counts: the same dynamics, seen through Poisson observations."""
