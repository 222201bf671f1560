"""Tables whose inputs may be labels.

`layouts` reads a file into `Entries`, through `bulk` if it is long, and `arrays` does so for Python's data. Only a call
in a formula settles whether an input holds `labels` or knots. With one of each, the table is a set of `curves`.
"""
