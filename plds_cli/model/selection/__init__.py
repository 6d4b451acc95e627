"""What is chosen from the data: the dimension, the penalties and the smoothness."""
