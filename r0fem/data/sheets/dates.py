"""Dates as days since 1 January of the first year, and months as months from 0."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from r0fem.data.records import Knots
from r0fem.data.sheets.cells import Cell, Strip, spelt
from r0fem.data.sheets.numbers import unmarked

# The orders in which a year, a month and a day may be written.
ORDERS = ("ymd", "dmy", "mdy", "ym", "my", "dm", "md", "m")
_FIELD_NAMES = {"y": "year", "m": "month", "d": "day"}
# In English, German, French, Spanish, Portuguese, Italian and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
# Words that say nothing more: days of the week, the ends of ordinals, and the M of 2019M01.
_FILLERS = re.compile(r"(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?|st|nd|rd|th|of|de|m")
_FIELD = re.compile(r"[0-9]+|[a-z]+")
_DATE_SIGNS = re.compile(r"[0-9a-z][-0-9a-z/.,' ]*")
_START_OF_TIME = re.compile(r"[t ][0-9]{1,2}:")
_TIME = re.compile(
    r"[t ](?P<hour>[0-9]{1,2}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-6][0-9](?:\.[0-9]+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_hour>[0-9]{2}):?(?P<zone_minute>[0-9]{2})?)?"
)
# Years from 1700 to 2199, so that few other numbers pass for dates.
_COMPACT = re.compile(
    r"((?:1[7-9]|2[01])[0-9]{2})(0[1-9]|1[0-2])(?:([0-3][0-9])(?:t?([0-2][0-9])([0-5][0-9])?(?:00)?z?)?)?"
)
# Neighbouring rows share their day, and days share their times: there are 1,440 minutes in one.
_REMEMBERED = 2048
_LONGEST_DATE = 60
_MONTHS = 12
_LONGEST_MONTH = 31
_HOURS = 24
# POSIX reads the years 69 to 99 as 1969 to 1999, and the others as 2000 to 2068.
_PIVOT = 69
# Two-digit years that lie further apart may straddle that pivot.
_WIDEST_SHORT_YEARS = 50
_COMMON_YEAR = 2001
_LEAP_YEAR = 2004


def _month_numbers() -> dict[str, int]:
    """Each name, and each abbreviation of three letters or more that fits one month only."""
    fitting: dict[str, set[int]] = {}
    for month, names in enumerate(_MONTH_NAMES, 1):
        for name in names.split():
            for length in range(3, len(name) + 1):
                fitting.setdefault(name[:length], set()).add(month)
    return {name: max(months) for name, months in fitting.items() if len(months) == 1}


_MONTH_NUMBERS = _month_numbers()


class Stamp(NamedTuple):
    """A date as it is written: digits and names in an order that is still open. `time` and `zone` are in days."""

    fields: tuple[str, ...]
    time: float
    zone: float = 0.0


def parse_date(cell: Cell) -> Stamp | None:
    """The parts of a cell that is a date in some order."""
    stamp = _split(cell)
    if stamp and any(_day(stamp.fields, order, _LEAP_YEAR) for order in ORDERS):
        return stamp
    return None


def _split(cell: Cell) -> Stamp | None:
    text = spelt(cell).casefold()
    if len(text) > _LONGEST_DATE:
        return None
    if not text[-1:].isdecimal() or not text.isascii():
        text = re.sub("[年月日]", " ", unicodedata.normalize("NFKD", unmarked(text)))
        text = re.sub("[\u0300-\u036f]", "", text)
    compact = _COMPACT.fullmatch(text)
    if compact:
        fields = tuple(filter(None, compact.group(1, 2, 3)))
        return Stamp(fields, _in_days(compact[4], compact[5]))
    clock = _START_OF_TIME.search(text)
    day_ends = clock.start() if clock else len(text)
    words = _fields(text[:day_ends])
    time = _time_and_zone(text[day_ends:])
    if words is None or time is None:
        return None
    return Stamp(words, *time)


@lru_cache(_REMEMBERED)
def _fields(text: str) -> tuple[str, ...] | None:
    if not _DATE_SIGNS.fullmatch(text):
        return None
    return tuple([field for field in _FIELD.findall(text) if field.isdigit() or not _FILLERS.fullmatch(field)])


@lru_cache(_REMEMBERED)
def _time_and_zone(text: str) -> tuple[float, float] | None:
    if not text:
        return 0.0, 0.0
    clock = _TIME.fullmatch(text)
    if not clock or int(clock["hour"]) > _HOURS:
        return None
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + {"am": 0, "pm": 12}[clock["half"]]
    zone = _in_days(clock["zone_hour"], clock["zone_minute"])
    if clock["sign"] == "-":
        zone = -zone
    return _in_days(hour, clock["minute"], clock["second"]), zone


def _in_days(hour: str | int | None, minute: str | None, second: str | None = None) -> float:
    return (int(hour or 0) + int(minute or 0) / 60 + float(second or 0) / 3600) / _HOURS


@lru_cache(_REMEMBERED)
def _day(fields: tuple[str, ...], order: str, default_year: int) -> date | None:
    """The date that the fields give in this order, if any. A month is its first day."""
    if len(fields) != len(order):
        return None
    written = dict(zip(order, fields, strict=True))
    month = written["m"]
    year = written.get("y", str(default_year))
    day = written.get("d", "1")
    is_named = month in _MONTH_NUMBERS
    # With neither a day nor a name, digits are a month only beside a year in full.
    if not is_named and "d" not in order and len(written.get("y", "")) != 4:
        return None
    if len(year) not in (2, 4) or len(day) > 2 or (len(month) > 2 and not is_named):
        return None
    try:
        return date(_full_year(year), _MONTH_NUMBERS.get(month) or int(month), int(day))
    except ValueError:
        return None


def _full_year(digits: str) -> int:
    if len(digits) > 2:
        return int(digits)
    return 1900 + _PIVOT + (int(digits) - _PIVOT) % 100


class Dates:
    """The cells of a strip as dates. `readings` holds their days in each order that fits them all."""

    def __init__(self, strip: Strip, order: str | None = None) -> None:
        self._strip = strip
        self._stamps: dict[Cell, Stamp] = {}
        self.readings: dict[str, list[date]] = {}
        # The first cell that fits no order together with those before it.
        self.misfit = strip.cells[0]
        for cell in dict.fromkeys(strip.cells):
            stamp = _split(cell)
            if stamp is None:
                self.misfit = cell
                return
            self._stamps[cell] = stamp
        fitted = {candidate: self._days(candidate) for candidate in ORDERS}
        self.readings = {candidate: days for candidate, days in fitted.items() if len(days) == len(self._stamps)}
        if not self.readings:
            self.misfit = list(self._stamps)[max(map(len, fitted.values()))]
        elif order in self.readings:
            self.readings = {order: self.readings[order]}
        elif order:
            misfit = list(self._stamps)[len(fitted[order])]
            strip.fail(strip.cells.index(misfit), f"does not fit the order {_in_words(order)}. Correct one of the two.")

    def _days(self, order: str) -> list[date]:
        """The days of the cells, up to the first that does not fit. With no year, only 29 February makes it leap."""
        days = self._days_in(order, _COMMON_YEAR)
        if "y" in order or len(days) == len(self._stamps):
            return days
        return self._days_in(order, _LEAP_YEAR)

    def _days_in(self, order: str, default_year: int) -> list[date]:
        days = []
        for stamp in self._stamps.values():
            day = _day(stamp.fields, order, default_year)
            if day is None:
                break
            days.append(day)
        return days

    def knots(self) -> Knots:
        order = self._order()
        days = self.readings[order]
        stamps = self._stamps.values()
        first = min(days)
        has_short_years = "y" in order and any(len(stamp.fields[order.index("y")]) == 2 for stamp in stamps)
        if has_short_years and max(days).year - first.year > _WIDEST_SHORT_YEARS:
            self._strip.fail(0, "has a year of two digits, and the century is in doubt. Write the years in full.")
        if "d" not in order:
            months = [_MONTHS * (day.year - first.year) + day.month - 1 for day in days]
            return Knots(self._for_each_cell(months), "months")
        new_year = date(first.year, 1, 1)
        # The clock is that of the first date, whatever summer time does later.
        zone = list(stamps)[days.index(first)].zone
        elapsed = [
            (day - new_year).days + stamp.time + (zone - stamp.zone) for day, stamp in zip(days, stamps, strict=True)
        ]
        return Knots(self._for_each_cell(elapsed), "days")

    def _for_each_cell(self, numbers: Sequence[float]) -> np.ndarray:
        by_cell = dict(zip(self._stamps, numbers, strict=True))
        return np.array([by_cell[cell] for cell in self._strip.cells], float)

    def _order(self) -> str:
        """The only order that fits, or else the only one that makes an unbroken series."""
        if len(self.readings) == 1:
            return max(self.readings)
        unbroken = [order for order, days in self.readings.items() if _is_unbroken(days)]
        if len(unbroken) == 1:
            return unbroken[0]
        choices = [f'date_order = "{order}" ({_in_words(order)})' for order in self.readings]
        self._strip.fail(0, f"is ambiguous, and no other date settles it. Give the table {' or '.join(choices)}.")


def _in_words(order: str) -> str:
    return ", ".join(_FIELD_NAMES[letter] for letter in order)


def _is_unbroken(days: list[date]) -> bool:
    """Whether no month is left out, in a series too long to be the months of a year as well as days of a month."""
    ordinals = np.unique([day.toordinal() for day in days])
    return len(ordinals) > _MONTHS and bool(np.diff(ordinals).max() <= _LONGEST_MONTH)
