"""Changes of variables under which the posterior is near a standard normal."""
