"""`marginal` where an instrument mixes pixels under the exp link.

The data then fix a blurred exp(s), a curved valley that no Gaussian in s can follow. So the link is
linearised, the spectrum is judged by that linear model's evidence, and the model's draws are bent
back into the valley. docs/instruments.md has the equations.
"""

from .engine import linearised_estimate, linearises

__all__ = ["linearised_estimate", "linearises"]
