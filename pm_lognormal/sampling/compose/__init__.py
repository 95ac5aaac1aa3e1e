"""The field as a part of the user's own PyMC model."""
