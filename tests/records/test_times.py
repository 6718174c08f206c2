"""A column of times, in the forms that programs write."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm


def times_of(cells, **options):
    log = {"worker": ["w"] * len(cells), "job": ["j"] * len(cells), "success": [1] * len(cells)}
    return fm.read_log(log | {"at": cells}, time_column="at", **options).timeline.times


@given(
    st.lists(st.integers(0, 10**6), min_size=1, max_size=6),
    st.sampled_from(
        [
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y-%m-%d %I:%M:%S.%f %p +00:00",
            "%Y/%m/%d %H:%M UTC",
            "%Y%m%d%H%M%S",
            "%d.%m.%Y %H:%M",
            "%m/%d/%Y %I:%M %p",
            "%a %b %d %H:%M:%S UTC %Y",
            "%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)",
        ]
    ),
)
def test_times_in_any_usual_form_are_the_moments_that_were_written(minutes, form):
    start = datetime(2023, 12, 31, 23, tzinfo=UTC)
    moments = [start + timedelta(minutes=n) for n in (0, *minutes)]
    assert times_of([m.strftime(form) for m in moments]).tolist() == [
        m.timestamp() for m in moments
    ]


@pytest.mark.parametrize(
    ("cells", "gaps"),
    [
        (["20231231", "20240101", "20240301"], [86400, 60 * 86400]),
        (["31122023", "01012024"], [86400]),
        (["0,5", "1,125", "3"], [0.625, 1.875]),
        (["Sun Nov 03 01:30:00 PDT 2024", "Sun Nov 03 01:10:00 PST 2024"], [2400]),
        (["1 Mar 2024 12:00 GMT+0300", "1 Mar 2024 12:00 GMT+0100"], [7200]),
        (["11:05 AM", "2:05 PM"], [10800]),
    ],
)
def test_times_are_spaced_as_they_were_meant(cells, gaps):
    assert np.diff(times_of(cells)).tolist() == gaps


def test_only_a_real_ambiguity_in_the_times_is_refused():
    cells = ["01/02/2024", "02/01/2024"]
    with pytest.raises(fm.InputError, match=r"row 2.*two ways.*--date-order dmy or mdy"):
        times_of(cells)
    assert np.diff(times_of(cells, date_order="mdy")).tolist() == [30 * 86400]
    assert np.diff(times_of(["01/02/2024 09:00", "01/02/2024 10:00"])).tolist() == [3600]
    with pytest.raises(fm.InputError, match="row 3"):
        times_of(["13/01/2024", "01/13/2024"])


@pytest.mark.parametrize("mark", [" ", "/", ".", "-", ". "])
@pytest.mark.parametrize("order", ["dmy", "mdy", "ymd"])
def test_a_given_order_of_dates_is_obeyed(mark, order):
    days = [{"d": day, "m": month, "y": "03"} for day, month in (("01", "02"), ("02", "03"))]
    cells = [mark.join(day[part] for part in order) for day in days]
    assert np.diff(times_of(cells, date_order=order)).tolist() == [29 * 86400]
