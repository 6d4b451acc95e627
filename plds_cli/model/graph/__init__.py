"""The tested graph: lagged and same-volume edges between time courses, and the direction of the latter."""
