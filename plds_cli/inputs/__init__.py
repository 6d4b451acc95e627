"""From files to a cleaned time × voxels matrix."""
