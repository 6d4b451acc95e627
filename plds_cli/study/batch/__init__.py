"""What only `batch` needs: to share a folder among processes, and to resume."""
