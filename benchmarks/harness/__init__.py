"""Runs, tunes, measures and reports."""
