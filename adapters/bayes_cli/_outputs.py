"""An output file replaces an existing one only if the user asks for that."""

from pathlib import Path

import bayes_plugin as bp


def claim(path: Path, force: bool) -> Path:
    if path.exists() and not force:
        raise bp.InputError(
            f"{path} exists. Choose another place, or pass --force to overwrite it."
        )
    if any(parent.exists() and not parent.is_dir() for parent in path.parents):
        raise bp.InputError(f"{path.parent} is not a folder. Choose another place.")
    return path
