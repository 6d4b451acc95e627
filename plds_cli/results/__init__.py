"""What plds writes: the names, the formats, and folders that appear whole or not at all."""
