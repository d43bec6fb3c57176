"""Finds and cuts the neurons and heads of a Hugging Face model. The step knows nothing of it."""
