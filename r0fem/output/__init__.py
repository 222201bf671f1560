"""Plots, files and the terminal."""
