"""Optimizers pickled by release 0.1 look for this class here."""

from ._plumbing.closure import Evaluator

__all__ = ["Evaluator"]
