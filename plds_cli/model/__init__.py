"""The mathematics: arrays in, arrays out. Data is time × voxels throughout."""
