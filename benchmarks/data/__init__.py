"""Data sets, and the readers of their files."""

from .files import DataError
from .sets import Dataset, chosen, load

__all__ = ["DataError", "Dataset", "chosen", "load"]
