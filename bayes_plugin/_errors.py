"""Every error and warning that the library raises on purpose."""


class BayesError(Exception):
    """The base of every deliberate error."""


class InputError(BayesError, ValueError):
    """An argument or a file is not valid."""


class ConvergenceError(BayesError):
    """An integral diverges, or a result did not converge."""


class LimitError(BayesError):
    """The job is past a stated limit.

    When `optimum` raises it, `bounds` holds a lower and an upper bound on the optimum.
    """

    bounds: tuple[float, float] | None = None


class NotRunnableError(BayesError):
    """No circuit of Gaussian gates and standard detectors makes this measurement."""


class BayesWarning(UserWarning):
    """There is a result, but it may be less accurate or less meaningful than it looks."""
