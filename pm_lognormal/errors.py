"""The one error and the two warnings that the package raises on purpose."""


class InputError(ValueError):
    """Input that cannot be used. The message is one sentence that names the cause."""


class FitWarning(UserWarning):
    """Something about the input or the result that the user should know."""


class ConvergenceWarning(FitWarning):
    """The fit did not converge."""
