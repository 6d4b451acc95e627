"""Distances between fits, and test-retest statistics."""
