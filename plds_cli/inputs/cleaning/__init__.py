"""What is taken out of each run before a fit."""
