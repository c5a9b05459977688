"""The tuned sketch: a small matrix that is fitted, in memory, to a larger unbiased sample."""
