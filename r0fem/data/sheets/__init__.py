"""Tables from text files and workbooks, as they are published. What is ambiguous is refused.

A file becomes numbers in four stages:

1. `pages` cuts it into rows of cells, through `delimited` or `workbooks`.
2. `headers` finds the header, with `aligned` for columns set off by spaces, and gives a `Sheet`.
3. `layouts` and `matrices` pick the cells of each input and of the values, with `body` and `selection`.
4. `numbers` reads the values, and `knots` the inputs, which may be `bands` or `dates`.
"""

from r0fem.data.sheets.cells import label
from r0fem.data.sheets.headers import read_sheet
from r0fem.data.sheets.sheet import Sheet

__all__ = ["Sheet", "label", "read_sheet"]
