"""Finding a study's scans and subjects."""
