"""Eigen-solves of a pencil, time stepping and error control."""
