"""The result of a fit: its layout, its file and predictions from it."""
