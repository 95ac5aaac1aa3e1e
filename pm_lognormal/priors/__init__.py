"""What is known or assumed about the power spectrum."""
