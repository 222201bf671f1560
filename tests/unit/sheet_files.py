"""Small files of cells, and what a table makes of them."""

import numpy as np
import openpyxl

from r0fem import Table


def table(folder, content, encoding="utf-8", **keys):
    """The look-up of a text, or of a workbook given as the rows of each sheet. By default, steps of v along age."""
    if isinstance(content, str):
        path = folder / "table.csv"
        path.write_bytes(content.encode(encoding))
    else:
        path = folder / "table.xlsx"
        book = openpyxl.Workbook()
        for name, rows in content.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(path)
    if keys.get("layout") != "matrix":
        keys = {"inputs": ["age"], "output": "v"} | keys
    return Table(file=path, **{"interpolation": "step"} | keys).lookup


def listing(labels):
    """A file in which v counts the labels, from 1."""
    return "age\tv\n" + "".join(f"{label}\t{count}\n" for count, label in enumerate(labels, 1))


def assert_steps(lookup, knots, values=None, warnings=0):
    """Each value starts at its knot, and not before. By default the values count from 1."""
    knots = np.array(knots, float)
    values = np.arange(1.0, len(knots) + 1) if values is None else np.array(values, float)
    order = np.argsort(knots)
    assert lookup(knots + 1e-6).tolist() == values.tolist()
    np.testing.assert_array_equal(lookup(knots[order] - 1e-3), [np.nan, *values[order][:-1]])
    assert lookup(1e9) == values[order][-1]
    assert len(lookup.warnings) == warnings, lookup.warnings
