"""The filter with D held as dense matrices: exact, and the oracle of the matrix-free solver."""
