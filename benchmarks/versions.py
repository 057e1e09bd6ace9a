"""The version of the code that makes a stored run."""

from importlib import metadata


def of_packages(*names: str) -> str:
    return ", ".join(f"{name} {metadata.version(name)}" for name in names)
