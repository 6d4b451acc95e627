"""What only `contrast` needs: a group's scans, and the design."""
