"""All that depends on the insides of PyMC, PyTensor, Numba and nutpie, or on their versions.

The rest of the package uses only `pymc`'s and `pytensor.tensor`'s own names.
"""
