"""The order of a step: gather, measure, check, control, kernel, and write back."""
