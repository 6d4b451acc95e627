"""The steps from a scan to its folder. `pipeline.py` runs them in order."""
