"""One set of maps for many scans, each with its own dynamics and noise."""
