"""Models in Python. A Model only writes a problem file, which is then read and checked as any other is."""

from .model import Model

__all__ = ["Model"]
