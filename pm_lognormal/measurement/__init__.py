"""A response, its data and their noise, in the one form that the engines read."""
