"""The PyMC model, and the two engines that run on it: ADVI and NUTS."""
