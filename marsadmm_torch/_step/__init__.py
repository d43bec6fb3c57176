"""The order of a step: gather, measure, check, decide, choose zeros, move and record."""
