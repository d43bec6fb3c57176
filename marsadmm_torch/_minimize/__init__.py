"""`minimize`: from the user's problem to a certified answer. The step knows nothing of it."""
