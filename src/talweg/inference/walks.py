"""The former name of ``profile``."""

from talweg.inference.profile import Point, Profile

__all__ = ["Point", "Profile"]
