"""Networks for the tests."""

from r0fem import Network

HEADER = "name,from,to,length"


def network(folder, *rows, columns="", **keys):
    """Each row is a line of the table."""
    path = folder / f"network{len(list(folder.glob('*.csv')))}.csv"
    path.write_text("\n".join([HEADER + (columns and f",{columns}"), *rows]))
    return Network(path, **keys)


def line(folder, **keys):
    """The interval from 0 to 3, with its middle reach reversed. A place on it is start + way*x."""
    rows = ["low,x_min,p,1,0,1", "high,q,x_max,0.5,2.5,1", "middle,q,p,1.5,2.5,-1"]
    return network(folder, *rows, columns="start,way", **keys)


def fork(folder, **keys):
    """The same interval again, with its first third as two tributaries of half the cross-section A."""
    rows = ["left,x_min,p,1,0,1,0.5", "right,p,other,1,1,-1,0.5", "stem,p,x_max,2,1,1,1"]
    return network(folder, *rows, columns="start,way,A", weight="A", **keys)
