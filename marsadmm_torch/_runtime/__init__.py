"""Python's and torch's global state: precision, signals, hooks, random streams and warnings."""
