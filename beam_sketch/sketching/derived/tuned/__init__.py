"""How is a tuned sketch fitted, in memory, to a larger unbiased sample?"""
