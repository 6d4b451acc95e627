"""The Gaussian model: records, the smoother, the M-steps, the EM loop, the start and the frame."""
