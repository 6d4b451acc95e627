"""Gaussian posteriors over the states for the models that the Kalman smoother cannot solve: counts and switching."""
