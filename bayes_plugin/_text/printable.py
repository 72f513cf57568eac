"""Users' text, made safe to print."""


def printable(text: object) -> str:
    """Control characters become spaces, so that a name cannot send codes to a terminal."""
    return "".join(c if c.isprintable() else " " for c in str(text))
