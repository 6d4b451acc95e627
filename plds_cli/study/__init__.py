"""What the commands over many scans share: members, workers and comparisons."""
