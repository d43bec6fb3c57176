"""Exact structure, for `finalize` and `minimize`: how a point gets it, and how that is checked."""
