"""How many digits of a number to print.

The arithmetic is decimal, so that what is claimed holds for the digits as they stand on the page.
"""

import math
from decimal import ROUND_CEILING, Context, Decimal

# So many digits tell any two floats apart.
_MOST_DIGITS = 17
# A value with no error estimate gets at least so many.
_UNCHECKED_DIGITS = 7
# Digits are left out below this share of `tol`, which nobody asked for, and where round-off may have set them.
_UNASKED = 1e-3
_ROUND_OFF = 1e-13
# Errors in this range read better without an exponent.
_PLAIN_ERRORS = (Decimal("0.01"), Decimal(100))


def trusted(value: float, error: float | None, tol: float = 0.0) -> str:
    """The value down to the last digit that its error leaves alone, and an error that covers the rounding too.

    If the error meets the relative `tol`, then so does the printed one, with as many more digits as that takes.
    """
    if math.isnan(value):
        return "undefined"
    if not error:
        return f"{value:.{max(_UNCHECKED_DIGITS, _digits_for(tol))}g}"
    if not math.isfinite(value + error):
        return f"{value:g}"
    digits = _untouched_digits(value, max(error, max(_UNASKED * tol, _ROUND_OFF) * abs(value)))
    if error <= tol * abs(value):
        return _within(value, error, tol, max(digits, _digits_for(tol, value)))
    shown = _rounded(value, digits)
    return f"{shown} ± {_error_text(_covering(shown, value, error, 1))}"


def percentage(share: float, error: float | None, tol: float) -> str:
    """A share between 0 and 1, to the relative `tol` if its absolute error allows."""
    if not share:
        return "0.0%"
    resolution = max(tol * share, error or 0.0, _ROUND_OFF)
    decimals = max(1, math.ceil(-math.log10(min(100 * resolution, 1))))
    return f"{share:.{decimals}%}"


def _digits_for(tol: float, value: float = 1.0) -> int:
    """The significant digits whose rounding stays within a relative `tol`. The default value needs the most."""
    if not tol:
        return 0
    leading = float(f"{abs(value):e}".partition("e")[0])
    return min(1 + math.ceil(-math.log10(2 * tol * leading)), _MOST_DIGITS)


def _untouched_digits(value: float, error: float) -> int:
    """The significant digits of which the last has a unit of twice the error or more. At least two."""
    if not value:
        return 2
    last_place = math.ceil(math.log10(2 * error))
    return max(2, math.floor(math.log10(abs(value))) - last_place + 1)


def _within(value: float, error: float, tol: float, fewest_digits: int) -> str:
    """The shortest text whose error meets `tol`."""
    for digits in range(fewest_digits, _MOST_DIGITS + 1):
        shown = _rounded(value, digits)
        allowed = tol * min(abs(value), abs(float(shown)))
        for error_digits in range(1, digits - fewest_digits + 2):
            covering = _covering(shown, value, error, error_digits)
            if float(covering) <= allowed:
                return f"{shown} ± {_error_text(covering)}"
    # The error is at its very limit, which leaves no room for rounding.
    return f"{float(value)!r} ± {float(error)!r}"


def _rounded(value: float, digits: int) -> str:
    if not value:
        return "0"
    return f"{value:#.{digits}g}".rstrip(".")


def _covering(shown: str, value: float, error: float, digits: int) -> Decimal:
    """The error plus the distance from the value to what is shown, rounded up to so many digits."""
    upwards = Context(prec=digits, rounding=ROUND_CEILING)
    distance = Context().subtract(Decimal(shown), Decimal(str(value))).copy_abs()
    return upwards.normalize(upwards.add(distance, Decimal(str(error))))


def _error_text(error: Decimal) -> str:
    if _PLAIN_ERRORS[0] <= error < _PLAIN_ERRORS[1]:
        return f"{error:f}"
    mantissa, _, exponent = f"{error:e}".partition("e")
    return f"{mantissa}e{int(exponent):+03d}"
