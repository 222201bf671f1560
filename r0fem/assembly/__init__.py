"""Weak forms, boundary conditions, integral operators, delays and cut cells."""
