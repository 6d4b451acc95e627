"""Opening a scan, and reading its values."""
