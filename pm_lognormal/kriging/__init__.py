"""A continuous Gaussian field, held through its covariance between places."""
