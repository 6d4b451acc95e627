"""The tables that come with a run: confounds, censoring and events."""
