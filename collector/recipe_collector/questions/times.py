"""Times as people type them, and as answers give them. All are in UTC, unless they have an offset."""

import re
from datetime import UTC, datetime, time, timedelta

from recipe_common.errors import UsageError

_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86_400),
    **dict.fromkeys(("w", "week", "weeks"), 7 * 86_400),
}
_AMOUNT = r"([0-9]{1,9}(?:\.[0-9]{1,6})?) ?([a-z]+) ?"
_DAYS_BACK = {"today": 0, "yesterday": 1}
_LONGEST = 60
_EPOCH = datetime(1970, 1, 1)


def time_text(microseconds: int) -> str:
    return (_EPOCH + timedelta(0, 0, microseconds)).isoformat(timespec="microseconds") + "Z"


def _seconds_ago(words: str) -> float | None:
    found = re.fullmatch(rf"(?:now ?- ?|- ?|last )?((?:{_AMOUNT})+)", words.removesuffix(" ago"))
    amounts = re.findall(_AMOUNT, found[1]) if found else []
    if amounts and all(unit in _UNITS for _, unit in amounts):
        return sum(float(number) * _UNITS[unit] for number, unit in amounts)
    return 0 if words == "now" else None


def _time_of_day(words: str) -> time | None:
    if found := re.fullmatch(r"([0-9]{1,2})(:[0-9]{2}[0-9:.]*) ?(z|[+-][0-9:]+)?", words):
        moment = time.fromisoformat(f"{found[1]:0>2}{found[2]}{(found[3] or '').upper()}")
        return moment.replace(tzinfo=moment.tzinfo or UTC)
    return None


def _moment(text: str, now: datetime) -> datetime | time:
    """A time of day is returned as that."""
    words = " ".join(text.lower().split()).removesuffix("utc").strip()
    day, _, rest = words.partition(" ")
    try:
        if len(text) > _LONGEST or re.search("[0-9] ?M(?![A-Za-z])", text):  # Elsewhere that is a month.
            raise ValueError
        if (seconds := _seconds_ago(words)) is not None:
            return now - timedelta(seconds=min(seconds, now.timestamp()))
        if day in _DAYS_BACK and (clock := _time_of_day(rest or "0:00")):
            return datetime.combine(now.astimezone(clock.tzinfo) - timedelta(_DAYS_BACK[day]), clock)
        if re.fullmatch(r"@?[0-9]{10}(\.[0-9]+)?", words):
            return datetime.fromtimestamp(float(words.lstrip("@")), UTC)
        if clock := _time_of_day(words):
            return clock
        moment = datetime.fromisoformat(re.sub(" (?=[+-])", "", words.upper()))
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        examples = "15m, 30 min, now-1h, 14:02, yesterday 14:02 or 2026-03-01T14:02 (UTC)"
        raise UsageError(f"{text[:_LONGEST]!r} is no time; write it like {examples}") from None


def _last_before(clock: time, end: datetime) -> datetime:
    moment = datetime.combine(end.astimezone(clock.tzinfo), clock)
    return moment if moment <= end else moment - timedelta(1)


def parse_range(since: str | None, until: str | None, now: datetime) -> tuple[int | None, int | None]:
    """In microseconds. A time of day is the last such, but after a date or another one it is the next."""
    first, last = (_moment(text, now) if text else None for text in (since, until))
    try:
        if isinstance(first, time):
            first = _last_before(first, min(last, now) if isinstance(last, datetime) else now)
        if isinstance(last, time):
            is_relative = not first or _seconds_ago(" ".join(str(since).lower().split())) is not None
            last = _last_before(last, now if is_relative or not first else first + timedelta(1, microseconds=-1))
    except OverflowError:
        raise UsageError("that time is out of range; give one after 1970") from None
    if first and last and first > last:
        raise UsageError("`since` is later than `until`; swap them")
    start, end = (max(round(moment.timestamp() * 1e6), 0) if moment else None for moment in (first, last))
    return start, end
