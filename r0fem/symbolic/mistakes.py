"""What people type from a paper or from another language, and how to write it here.

Each remedy keeps the mathematics. Where the text has two readings, it gives both.
"""

import re
import unicodedata
from collections.abc import Collection, Sequence
from decimal import Decimal
from itertools import takewhile

from r0fem.messages import character_name, is_raised, spelt_out, suggestion
from r0fem.symbolic.functions import FUNCTIONS
from r0fem.symbolic.notation import KEYWORDS, NAME, NUMBER, QUOTE
from r0fem.symbolic.special import SPECIAL_FUNCTIONS

_BRACKETS = "Use round brackets, as in I(j - 1) for a group, or write a subscript as part of the name, as in beta_1."
_CONDITION = "Write where(test, a, b)."
_BY_TOKEN = {
    ",": "Write decimals with a point, and thousands with no separator, as in 1234.5.",
    "=": "Give only the right-hand side of a formula; to compare, write ==.",
    ".": "Write functions with no prefix and operators with no point, as in exp(x)*y.",
    "if": _CONDITION,
    "?": _CONDITION,
    "'": "Close each quote. A prime has no meaning: write diff(u, x), or x_src for a kernel's x′.",
    "∫": "Write integral(e, a).",
    "∑": "Write sum(e, age).",
    "∂": "Write diff(e, x).",
    "∇": "Write div(D*grad(u)).",
    "∆": "Write lap(u).",
    "&": "Write `and` between conditions.",
    "|": "Write abs(x) for |x|, and `or` between conditions.",
    "!": "Write `not` before a condition. There is no factorial.",
    "√": "Write sqrt(...).",
    "°": "Leave units out, and give angles in radians.",
    **dict.fromkeys(")*/^", "Look for a missing bracket or operand."),
    **dict.fromkeys("[]{}", _BRACKETS),
}
_BY_NAME = {
    "e": "For e^x, write exp(x).",
    **dict.fromkeys(("inf", "Inf", "infinity"), "Give a finite limit, beyond which hardly anything is left."),
    "π": "For 3.14159..., write pi.",
}
_BY_FUNCTION = {
    "log1p": "Write log(1 + x).",
    "expm1": "Write (exp(x) - 1).",
    "ceil": "Write (-floor(-x)).",
    "sign": "Write ((x > 0) - (x < 0)).",
    "cot": "Write (1/tan(x)).",
    "coth": "Write (1/tanh(x)).",
    "sech": "Write (1/cosh(x)).",
    "heaviside": "A comparison is 1 where it holds, as in (x > 0).",
    "erfc": "Write (1 - erf(x)).",
    "laplacian": "Write lap(u).",
    "dot": "A flux is written in conservation form, as div(u*grad(P)) or diff(v*u, x).",
    **dict.fromkeys(("int", "integrate"), "Write integral(e, a)."),
    **dict.fromkeys(("d", "deriv", "derivative"), "Write diff(e, x)."),
    "pmax": "Write max(a, b).",
    "pmin": "Write min(a, b).",
    **dict.fromkeys(("pow", "power"), "Write (a)^(b)."),
    **dict.fromkeys(("if", "ifelse"), _CONDITION),
}
# Between double quotes, TOML has turned the first letter of \beta, \frac, \tau, \nu or \rho into a control character.
_LATEX = re.compile(r"\\|\x08|\x0c|\t(au|heta|imes)|\nu(?![a-z])|\rho")
_RAISED_POINT = re.compile(r"(?<![\w.])(?P<whole>[0-9]+)·(?!10\s*(\^|\*\*))(?P<decimals>[0-9]+)(?![0-9.])")
_RANGE = re.compile(rf"(?<![\w.])(?P<low>{NUMBER.pattern})–(?P<high>{NUMBER.pattern})")


def why_misread(text: str) -> str | None:
    """The cause and the remedy, where a fault of the whole text lies behind whatever could not be read."""
    if _LATEX.search(text):
        return "a backslash has no meaning. In place of LaTeX, write plain names and operators, as in beta*S/N."
    return None


def why_refused(text: str) -> str | None:
    """Some journals print 0.5 as 0·5, which would be read as 0*5. Nobody writes such a product."""
    for number in _RAISED_POINT.finditer(QUOTE.sub(" ", text)):
        if number["whole"] == "0" or number["decimals"].startswith("0"):
            return f"{number[0]} has a raised decimal point. Write {number[0].replace('·', '.')}."
    return None


def doubts(text: str) -> list[str]:
    """What is read in one way, and may well be meant in another."""
    found = []
    text = QUOTE.sub(" ", text)
    for number in _RAISED_POINT.finditer(text):
        product = number[0].replace("·", "*")
        decimal = number[0].replace("·", ".")
        found.append(f"{number[0]} is read as {product}. Write that, or for the decimal number {decimal}.")
    for ends in _RANGE.finditer(text):
        if float(ends["low"]) < float(ends["high"]):
            found.append(f"{ends[0]} is read as a subtraction. If it is a range, choose one value from it.")
    return found


def for_unexpected(previous: str, tokens: Sequence[str]) -> str:
    """The remedy where the first of the `tokens` cannot follow `previous`."""
    token = tokens[0]
    if token == "%":
        return _for_percent_sign(previous, tokens[1])
    if token in _BY_TOKEN:
        return _BY_TOKEN[token]
    if QUOTE.fullmatch(token):
        return _BY_TOKEN["'"]
    if is_raised(token[0]):
        return _for_power(previous, "".join(tokens))
    if NUMBER.fullmatch(previous) and NUMBER.fullmatch(token):
        return "Write a number with no spaces and at most one point, and an operator between two numbers."
    if NUMBER.fullmatch(previous) and "".join(tokens).startswith("x10"):
        return "If the x is a times sign, write * in its place."
    if _starts_operand(token):
        return "Write each product with *, and a whole divisor in brackets, as in 1/(2*x). Leave units out."
    remedy = "Expressions hold numbers, names, calls and + - * / ^."
    return remedy if token.isascii() else f"It is {character_name(token[0])}. {remedy}"


def _starts_operand(token: str) -> bool:
    is_name = NAME.fullmatch(token) and token not in KEYWORDS
    return bool(is_name or NUMBER.fullmatch(token) or token == "(")


def _for_percent_sign(previous: str, following: str) -> str:
    share = "Write a percentage as a share, as 0.5 for 50%."
    if NUMBER.fullmatch(previous):
        share = for_percentage(previous)
    return f"{share} For a remainder, write mod(a, b)." if _starts_operand(following) else share


def for_percentage(number: str) -> str:
    """The remedy for this number followed by a per cent sign."""
    share = Decimal(repr(float(number))).scaleb(-2).normalize()
    return f"Write a percentage as a share: {number}% is {share:f}."


def _for_power(base: str, rest: str) -> str:
    """`rest` begins with a superscript."""
    if base in FUNCTIONS:
        return f"Write the power of a function as {base}(x)^2, and an inverse by its own name, as asin(x)."
    raised = "".join(takewhile(is_raised, rest))
    exponent = unicodedata.normalize("NFKC", raised).replace("−", "-")
    if not exponent.isdigit():
        exponent = f"({exponent})"
    if base == ")":
        base = "(...)"
    return f"For a power, write {base}^{exponent}."


def _for_superscript_in(name: str) -> str | None:
    base = "".join(takewhile(lambda letter: not is_raised(letter), name))
    return None if base == name else _for_power(base, name.removeprefix(base))


def for_unknown_name(name: str, known: Sequence[str]) -> str:
    """A name that is nearly a known one is mostly another symbol, so the remedy is never just to use that one."""
    listing = suggestion(name, known, symbols=True)
    hint = _for_superscript_in(name) or _BY_NAME.get(name) or _for_missing_operator(name, known)
    remedy = f"{listing} Any other name must be given a value under [parameters], or be listed as a compartment."
    return f"{hint} {remedy}" if hint else remedy


def _for_missing_operator(name: str, known: Collection[str]) -> str | None:
    if name[:-1] in known and name[-1] in "23":
        return f"If it is a power, write {name[:-1]}^{name[-1]}."
    factors = _factors(name, known)
    return f"If it is a product, write ({'*'.join(factors)})." if factors else None


def _factors(name: str, known: Collection[str]) -> list[str]:
    """Different known names that spell this one, if there are any. The m and u of mu are no factors."""
    greek = map(chr, range(ord("α"), ord("ω") + 1))
    if name.lower() in map(spelt_out, greek):
        return []
    factors: list[str] = []
    rest = name
    while rest:
        starts = [other for other in known if rest.startswith(other) and other not in factors]
        if not starts:
            return []
        factors.append(max(starts, key=len))
        rest = rest.removeprefix(factors[-1])
    return factors


def for_unknown_function(name: str, tables: Collection[str], operators: Collection[str] = ()) -> str:
    """Built-in functions differ by single letters, as cosh and coth do, so none is offered for being near."""
    lower = name.lower()
    if lower == "log":
        return "Write log(x) for the natural logarithm, and log10(x) for base 10."
    functions = [*FUNCTIONS, *SPECIAL_FUNCTIONS, *operators]
    if lower in functions:
        return f"Did you mean {lower!r}?"
    hint = _for_superscript_in(name) or _BY_FUNCTION.get(lower)
    if hint:
        return hint
    remedy = f"The built-in ones are {', '.join(functions)}."
    if tables:
        remedy += f" Is it a table? {suggestion(name, tables, symbols=True)}"
    return f"{remedy} A formula of your own is a parameter."
