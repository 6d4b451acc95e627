"""What only `group` needs: its scans on disk, each scan's results, and their sum."""
