"""All that a release offered is still there. The records in tests/formats are never edited."""

import json
from pathlib import Path

import pytest
from surface import PARTS

RELEASES = sorted((Path(__file__).parent / "formats").glob("surface-*.json"))


def breaks(released, present, path=""):
    """What has gone or changed, and the new arguments or flags that an old call would lack."""
    if not isinstance(released, dict):
        return [] if released == present else [f"{path}: {released} became {present}"]
    found = [f"{path}/{name} is gone" for name in released if name not in present]
    found += [f"{path}/{name} is new and required" for name in present if is_new_demand(name, released, present)]
    for name in released.keys() & present.keys():
        found += breaks(released[name], present[name], f"{path}/{name}")
    return found


def is_new_demand(name, released, present):
    return name not in released and isinstance(present[name], dict) and present[name].get("required") is True


@pytest.mark.parametrize("part", PARTS)
def test_what_was_released_is_kept(part):
    present = PARTS[part]()
    assert RELEASES
    for release in RELEASES:
        assert breaks(json.loads(release.read_text())[part], present) == []


def test_the_comparison_sees_each_kind_of_break():
    released = {"f": {"a": {"default": "1"}, "b": {}}}
    assert breaks(released, {"f": {"a": {"default": "1"}, "b": {}, "c": {"required": False}}}) == []
    assert breaks(released, {"f": {"a": {"default": "2"}, "c": {"required": True}}}) == [
        "/f/b is gone",
        "/f/c is new and required",
        "/f/a/default: 1 became 2",
    ]
