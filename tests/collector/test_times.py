"""Times as people type them."""

from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from recipe_collector.questions.times import parse_range
from recipe_common.errors import UsageError

NOW = datetime(2026, 3, 10, 14, 30, tzinfo=UTC)


def spelled(since, until=None):
    moments = parse_range(since, until, NOW)
    return " to ".join(f"{datetime.fromtimestamp(one / 1e6, UTC):%d %H:%M}" for one in moments if one is not None)


@pytest.mark.parametrize(
    ("wanted", "texts"),
    [
        ("10 14:00", ["30m", "30 min", "30 Minutes ago", "now-30m", "now - 30m", "-30m", "0.5h", "last 30\u00a0min"]),
        ("10 13:00", ["1h30m", "1 hour 30 min", "13:00", "13:00:00 UTC", "13:00z", "15:00+02:00", "today 13:00"]),
        ("10 09:05", ["9:05", "2026-03-10 09:05", "2026-03-10t09:05z", "2026-03-10 10:05 +01:00", "1773133500"]),
        ("09 15:00", ["15:00", "yesterday 15:00"]),
        ("09 00:00", ["yesterday", "2026-03-09", "20260309"]),
        ("10 14:30", ["now", " NOW "]),
    ],
)
def test_one_moment_in_many_forms(wanted, texts):
    assert {text: spelled(text) for text in texts} == dict.fromkeys(texts, wanted)


def test_a_time_of_day_goes_with_the_other_end():
    assert spelled("14:02", "15:00") == "10 14:02 to 10 15:00"
    assert spelled("23:50", "0:10") == "09 23:50 to 10 00:10"
    assert spelled("2026-03-01 14:02", "14:10") == "01 14:02 to 01 14:10"
    assert spelled("14:02", "2026-03-01 14:10") == "01 14:02 to 01 14:10"
    assert spelled("3d", "14:10") == "07 14:30 to 10 14:10"


@pytest.mark.parametrize("text", ["30", "1M", "1 month", "25:00", "now+1h", "5 parsecs", "03/01/2026"])
def test_what_could_mean_something_else_is_refused(text):
    with pytest.raises(UsageError, match="is no time"):
        spelled(text)


PIECES = st.lists(
    st.sampled_from([*"0129:-+. hmdwTZ", "now", "ago", "today", "9999", "0001-01-01", "14:02"]), max_size=6
)


@given(PIECES.map("".join), PIECES.map("".join))
def test_any_text_gives_a_range_or_a_clear_error(since, until):
    try:
        first, last = parse_range(since, until, NOW)
    except UsageError as error:
        assert ";" in str(error)
    else:
        assert 0 <= (first or 0) <= (2**60 if last is None else last)
