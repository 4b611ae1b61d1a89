"""The former name of ``derive``."""

from talweg.inference.derive import derive

__all__ = ["derive"]
