"""ADVI on the model: an independent route to the filter's optimum."""
