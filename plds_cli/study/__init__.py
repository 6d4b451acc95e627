"""What the commands over many scans share: members, workers, the ledger and comparisons."""
