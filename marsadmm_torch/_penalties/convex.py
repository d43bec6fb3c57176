"""Penalties pickled by releases 0.2 to 0.4 look for their classes here."""

from . import *  # noqa: F403
