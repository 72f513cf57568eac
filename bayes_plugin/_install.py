"""Import thewalrus first, and explain the one known way in which that fails after an install."""

try:
    import thewalrus  # noqa: F401
except RuntimeError as error:
    if "no locator available" not in str(error):
        raise
    raise ImportError(
        "Numba needs a folder for its compiled code, and can write neither to this install nor to "
        "your home folder. Set the environment variable NUMBA_CACHE_DIR to a folder that you can "
        "write to."
    ) from None
