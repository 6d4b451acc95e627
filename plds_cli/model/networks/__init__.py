"""What is said of each map: z-values and the match to an atlas."""
