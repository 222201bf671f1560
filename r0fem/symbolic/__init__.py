"""Expressions as trees of named operations: parse, evaluate, differentiate, find breakpoints."""
