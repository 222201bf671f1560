"""River networks: reaches that join at nodes, from a table or from the lines of a GIS file."""

from collections.abc import Mapping
from pathlib import Path

from r0fem.data.networks.network import ByReach, NetworkData

__all__ = ["ByReach", "NetworkData", "read_network"]


def read_network(path: Path, regions: str | None, rows: Mapping[str, object] | None, layer: object) -> NetworkData:
    """`regions` is the column or the property that names regions, and `rows` picks some of the reaches."""
    from r0fem.data.networks.doubts import warn_of_slips
    from r0fem.data.networks.lines import holds_lines, network_of_lines
    from r0fem.data.networks.table import network_of_table

    if holds_lines(path):
        network = network_of_lines(path, regions, rows, layer)
    else:
        network = network_of_table(path, regions, rows, layer)
    warn_of_slips(network)
    return network
