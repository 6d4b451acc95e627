"""Which voxels to use, and how one grid is matched to another."""
