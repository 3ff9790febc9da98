"""Find what the text of one date can mean.

dateutil reads names of months and times of day. It swaps day and month where they do not fit the
order that it was told, so days in digits go to ``strptime``, once for each order.
"""

import re
import unicodedata
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from functools import cache
from typing import Any, NamedTuple

#: The orders of a day in digits, as formats. The last three are what a spreadsheet makes of a
#: date that it reads in the wrong order, such as 2009/10/24 of 09/10/24.
FORMATS = {
    "ymd": "%Y-%m-%d",
    "dmy": "%d/%m/%Y",
    "mdy": "%m/%d/%Y",
    "ydm": "%Y-%d-%m",
    "20mdy": "20%m/%d/%y",
    "20dmy": "20%d/%m/%y",
}
MISREAD_ORDERS = ("ydm", "20mdy", "20dmy")
#: A program that guesses at each date turns days 1 to 12 round, and leaves the others.
MIXED_ORDERS = ("dmy or mdy", "mdy or dmy")
GARBLED_ORDERS = (*MISREAD_ORDERS, *MIXED_ORDERS)

#: AM and PM in Czech, Slovene, German, Hungarian, Finnish, Swedish, Greek, Turkish, Chinese,
#: Japanese and Korean.
_AM = r"dop|vorm|de(?=\.)|ap|fm|π\.?μ|ÖÖ|上午|午前|오전"
_PM = r"odp|pop|nachm|du(?=\.)|ip|em|μ\.?μ|ÖS|下午|午後|오후"
_LOCAL_HALF_DAY = rf"(?:(?P<am>{_AM})|{_PM})(?![^\W\d])\.?"
_TWELVE_HOURS = r"(?P<clock>\d\d?(?:[:.]\d\d){1,2})"
_LOCAL_CLOCKS = (
    re.compile(rf"(?i)(?<![\d.:]){_TWELVE_HOURS}\s*{_LOCAL_HALF_DAY}"),
    re.compile(rf"(?i)(?<![a-z]){_LOCAL_HALF_DAY}\s*{_TWELVE_HOURS}"),
)
_MAY_BE_LOCAL = re.compile(r"[^\W\d]\.?[^\W\d](?<![AP]M)")
_HALF_DAY = r"\s*[AaPp]\.?\s?[Mm]\b\.?"
_DOTTED = r"\d\d?\.\d\d(?:\.\d\d)?"
_CLOCK = (
    rf"(?<![\d:])(?:\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:{_HALF_DAY})?|\d\d?{_HALF_DAY}"
    rf"|\d\d?h\d\d(?:min|m)?(?:\d\ds)?|(?<=\dT)\d{{4}}(?:\d\d)?"
    rf"|(?:(?<=\d[ T])|(?<=\d, )|(?<=klo )){_DOTTED}(?=(?: [A-Z]{{1,3}}T| ?Z| UTC| Uhr)?$)"
    rf"|(?<!\.){_DOTTED}{_HALF_DAY})"
)
_ZONE = (
    r"(?:UTC|GMT)?\s?[-+−]\s?\d\d?(?::?\d\d)?(?![\d/.-])|\(?(?:Z|UTC|M?ESZ|MEZ|[A-Z]{1,3}T)\b\)?"
)
_SUFFIX = re.compile(rf"{_HALF_DAY}|(?i:{_LOCAL_HALF_DAY})|(?![-+−]\s?\d+$)(?:{_ZONE})")
_CLOCK_AND_ZONE = re.compile(rf"({_CLOCK})(?: Uhr)?\s*({_ZONE})?")
_DIGITS = re.compile(r"(\d{4}|\d\d?)([-/.]|\. | )(\d\d?)\2(\d{4}|\d\d?)")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_WORDED = re.compile(
    r"(?:[^\W\d]+\.?,? )?(?:\d{1,4}(?:st|nd|rd|th|er)?[-/. ]*(?:de |of )?[^\W\d]{3,}[-/., ]*"
    r"(?:de )?\d{1,4}|[^\W\d]{3,}[-/. ]+\d\d?(?:st|nd|rd|th)?[-/., ]+\d{2,4})"
)
_WEEKDAY = re.compile(r"^[^\W\d]{2,}\.?,? (?=\d+[-/.]\d)")
_EAST_ASIAN = str.maketrans("年月", "--", "日")
#: In English, French, German, Spanish, Italian, Dutch and Portuguese, without accents.
_MONTHS = (
    "jan january janv janvier januar ene enero gen gennaio januari janeiro",
    "feb february fev fevr fevrier februar febrero febbraio februari fevereiro",
    "mar march mars mrz marz marzo mrt maart marco",
    "apr april avr avril abr abril aprile",
    "may mai mayo mag maggio mei maio",
    "jun june juin juni junio giu giugno junho",
    "jul july juil juillet juli julio lug luglio julho",
    "aug august aout ago agosto augustus",
    "sep sept september septembre septiembre set settembre setembro",
    "oct october octobre okt oktober octubre ott ottobre out outubro",
    "nov november novembre noviembre novembro",
    "dec december decembre dez dezember dic diciembre dicembre dezembro",
)


class Day(NamedTuple):
    """The text of a day.

    Attributes:
        spelling: The same for all days that are written alike.
        meanings: The day in each order that the spelling allows, or ``None`` if there is no such.
    """

    spelling: str
    meanings: dict[str, date | None]


def split(text: str) -> tuple[str, str, str]:
    """Split a date into the texts of its day, time of day and zone. Any may be empty."""
    if _MAY_BE_LOCAL.search(text):
        for clock in _LOCAL_CLOCKS:
            text = clock.sub(_with_am_or_pm, text)
    found = _CLOCK_AND_ZONE.search(text)
    if not found:
        return text, "", ""
    return text[: found.start()] + text[found.end() :], found[1], found[2] or ""


def _with_am_or_pm(found: re.Match[str]) -> str:
    return f" {found['clock'].replace('.', ':')} {'AM' if found['am'] else 'PM'}"


def is_clock_suffix(text: str) -> bool:
    """Tell whether text is what may follow a time of day: AM, PM or a zone."""
    return bool(_SUFFIX.fullmatch(text))


def _tidy(day: str) -> str:
    day = " ".join(day.translate(_EAST_ASIAN).split())
    return _WEEKDAY.sub("", re.sub(r"(?:(?<=\d)T| at| um| à| klo)?[ ,_.-]*$", "", day))


def is_date(text: str) -> bool:
    """Tell whether text looks like a date, with or without a time. Digits alone are a number."""
    day, clock, _ = split(text)
    day = _tidy(day)
    if _DIGITS.fullmatch(day) or (clock and _COMPACT.fullmatch(day)):
        return True
    words = re.findall(r"[a-z]+", _without_accents(day).lower()) if _WORDED.fullmatch(day) else []
    return any(word in month.split() for word in words for month in _MONTHS)


def is_clock(text: str) -> bool:
    """Tell whether text is a time of day alone."""
    day, clock, _ = split(text)
    return bool(clock) and not day.strip()


def read_day(text: str) -> Day | None:
    """Find all that the text of a day can mean, or return ``None`` if it is no day."""
    text = _tidy(text)
    if compact := _COMPACT.fullmatch(text):
        text = "-".join(compact.groups())
    if digits := _DIGITS.fullmatch(text):
        first, separator, middle, last = digits.groups()
        orders: tuple[str, ...] = ("dmy", "mdy") if len(last) == 4 else ("dmy", "mdy", "ymd")
        if len(first) == 4:
            orders = ("ymd", *MISREAD_ORDERS)
        meanings = {order: _day_in_digits(f"{first}/{middle}/{last}", order) for order in orders}
        if len(first) < 4:
            day_first, month_first = meanings["dmy"], meanings["mdy"]
            meanings |= zip(MIXED_ORDERS, (day_first or month_first, month_first or day_first))
        return Day(f"{len(first) == 4}{separator}{len(last) == 4}", meanings)
    if not is_date(text):
        return None
    orders = ("named",) if re.search(r"\d{4}", text) else ("named", "ymd")
    return Day(f"words{len(orders)}", {order: _day_in_words(text, order) for order in orders})


def _day_in_digits(text: str, order: str) -> date | None:
    layout = FORMATS[order].replace("-", "/")
    if not re.search(r"\d{4}", text):
        layout = layout.replace("%Y", "%y")
    try:
        return datetime.strptime(text, layout).date()
    except ValueError:
        return None


def _without_accents(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


@cache
def _parser() -> Any:
    from dateutil import parser  # slow to import

    class Names(parser.parserinfo):
        JUMP = [*parser.parserinfo.JUMP, "de", "er"]  # noqa: RUF012
        MONTHS = [tuple(month.split()) for month in _MONTHS]  # noqa: RUF012

    return parser.parser(Names())


def _day_in_words(text: str, order: str) -> date | None:
    text = re.sub(r"[-/., ]+", " ", _without_accents(text))
    try:
        found = _parser().parse(text, yearfirst=order == "ymd").date()
    except (ValueError, OverflowError):
        return None
    # dateutil takes a number that is too large for a day as the year, or for the hour.
    numbers = [int(number) for number in re.findall(r"\d+", text)]
    is_year_first = order == "ymd" or len(re.findall(r"\d+", text)[0]) == 4
    return found if found.day == numbers[is_year_first] else None


def read_clock(text: str) -> timedelta | None:
    """Read the time since midnight. No text is midnight, and an impossible time is ``None``."""
    if ":" not in text:
        text = re.sub(r"(?<=\d)\.(?=\d)", ":", text)
    if not text or re.fullmatch(r"24[:h]?00(:?00([.,]0+)?)?", text):
        return timedelta(days=bool(text))
    with suppress(ValueError):
        return datetime.combine(date.min, time.fromisoformat(text)) - datetime.min
    for usual in "%I:%M:%S %p", "%H:%M":  # these spare most files the import of dateutil
        with suppress(ValueError):
            return datetime.strptime(text, usual) - datetime(1900, 1, 1)
    text = re.sub(r"(?i)([ap])\.?\s?m\.?", r"\1m", " ".join(text.split())).replace("min", "m")
    with suppress(ValueError, OverflowError):
        return _parser().parse(text, default=datetime.min) - datetime.min
    return None
