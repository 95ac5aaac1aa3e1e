"""The filter: the minimum of the Gibbs free energy, found without PyMC."""
