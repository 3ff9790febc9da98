"""The Bayesian method for a vector drift in 2-D and 3-D."""
