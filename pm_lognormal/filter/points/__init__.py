"""The exact solver for scattered places, in the space of the data."""
