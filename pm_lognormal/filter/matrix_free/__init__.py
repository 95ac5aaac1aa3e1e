"""The filter without matrices: D is only ever applied, by conjugate gradients."""
