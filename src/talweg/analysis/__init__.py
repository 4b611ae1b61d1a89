"""What the calls show about the best point: the verdict and the standard errors."""
