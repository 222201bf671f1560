"""Files as they are published and saved. Each model states what it must give in a line `# Expect ...`."""

import re
from pathlib import Path

import pytest

import r0fem

MODELS = sorted((Path(__file__).parent / "saved").glob("*/model.toml"))
VALUE = re.compile(r"# Expect r0 = (\S+) to ([^\s,]+)(?:, and a warning that says: (.*))?")
REFUSAL = re.compile(r"# Expect a refusal that says: (.*)")
WARNING = re.compile(r"# Expect a warning that says: (.*)")


def cases(pattern):
    found = {path: pattern.search(path.read_text("utf-8")) for path in MODELS}
    return [pytest.param(path, *match.groups(), id=path.parent.name) for path, match in found.items() if match]


@pytest.mark.parametrize(("path", "r0", "tol", "words"), cases(VALUE))
def test_the_value(path, r0, tol, words):
    result = r0fem.solve(r0fem.load(path), tol=float(tol), fields=False)
    assert result.converged
    assert result.r0 == pytest.approx(float(r0), rel=1.1 * float(tol))
    assert [words in warning for warning in result.warnings] == [True] if words else not result.warnings


@pytest.mark.parametrize(("path", "words"), cases(WARNING))
def test_the_warning(path, words):
    assert words in " ".join(r0fem.solve(r0fem.load(path), fields=False).warnings)


@pytest.mark.parametrize(("path", "words"), cases(REFUSAL))
def test_the_refusal(path, words):
    with pytest.raises(r0fem.ModelError, match=re.escape(words)):
        r0fem.load(path)


def test_every_model_expects_something():
    assert len(cases(VALUE) + cases(WARNING) + cases(REFUSAL)) == len(MODELS)
