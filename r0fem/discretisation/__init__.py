"""Turns a model and a resolution into a pencil."""
