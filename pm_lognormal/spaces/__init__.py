"""Where a field lives: its pixels, its harmonic modes and their bands."""
