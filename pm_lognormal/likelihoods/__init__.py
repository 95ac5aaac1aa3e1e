"""How data scatter round the signal, and the link from s to the field that is measured."""
