"""Discrete brain states. numba is imported here and nowhere else."""
