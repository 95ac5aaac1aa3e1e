"""Data that a fit has not seen: what it predicts of them, and how well."""
