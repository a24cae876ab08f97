"""Spellings of numbers and times."""

import math
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from oddflow.connectors.files import text
from oddflow.errors import InputError
from tests.files.reading import at, read, saved


def with_values(folder, cells, separator="\t", **settings):
    rows = [f"{1_700_000_000 + second}{separator}{cell}\n" for second, cell in enumerate(cells)]
    return read(saved(folder, f"time{separator}v\n" + "".join(rows)), **settings)


def with_times(folder, cells, header="time", **settings):
    rows = [f"{cell};{number}.5\n" for number, cell in enumerate(cells)]
    return read(saved(folder, f"{header};v\n" + "".join(rows)), **settings)


@pytest.mark.parametrize("mark", ".,")
def test_values_are_exactly_pythons(tmp_path, mark):
    random = np.random.default_rng(0)
    cells = [
        repr(float(value)) for value in random.normal(size=2000) * 10.0 ** random.integers(-300, 300, 2000)
    ]
    cells += [f"{value:.25f}" for value in random.random(2000)]
    cells += ["9007199254740993", "4.9e-324", "1e999", "-0.0", "2.2250738585072011e-308", "+5", ".5", "5."]
    values = with_values(tmp_path, [cell.replace(".", mark) for cell in cells]).values
    assert [value.hex() for value in values] == [float(cell).hex() for cell in cells]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "1,234", "12"], [1234.5, 1234, 12]),
        (["1.234,5", "1.234", "12"], [1234.5, 1234, 12]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1.234", "5.678"], [1.234, 5.678]),
        (["1\u00a0234,5", "1'234,5"], [1234.5, 1234.5]),
        (["−1.5", "(2.5)", "3.5-", "４.５"], [-1.5, -2.5, -3.5, 4.5]),
        (["21.5 °C", "-3 °C"], [21.5, -3]),
        (["900 W", "1.25 kW", "950 W", "3 V"], [900, 1250, 950]),
        (["512 KiB", "1.5 MiB", "12 KiB"], [512, 1536, 12]),
        (["12%", "7.5%"], [12, 7.5]),
        (["on", "OFF", "True", "false", "open", "closed"], [1, 0, 1, 0, 1, 0]),
    ],
)
def test_number_spellings(tmp_path, cells, values):
    assert with_values(tmp_path, cells).values == values


def test_an_ambiguous_comma_names_the_option(tmp_path):
    with pytest.raises(InputError, match=r"'1,234'.*decimal=comma.*decimal=point"):
        with_values(tmp_path, ["1,234", "12"])
    assert with_values(tmp_path, ["1,234"], decimal="point").values == [1234]
    assert with_values(tmp_path, ["1,234"], decimal=",").values == [1.234]
    assert with_values(tmp_path, ["1,234"], separator=";").values == [1.234]


def test_one_column_with_decimal_commas(tmp_path):
    assert read(saved(tmp_path, "level\n1,5\n2,25\n")).values == [1.5, 2.25]
    assert read(saved(tmp_path, "1,5\n2,25\n"), decimal="comma").values == [1.5, 2.25]


def test_every_bad_row_and_cell_is_counted_and_the_first_is_logged(tmp_path, caplog):
    lines = ["time,a,b", "soon,1,2", "2024-01-01,NaN,-inf", "", "2024-01-02,#DIV/0!,", "2024-01-03,err,n/a"]
    lines += [
        "2024-01-04,1,2,3",
        ",1,2",
        "9999-01-01,1,2",
        "2024-02-30,1,2",
        "2024-01-05,5",
        '2024-01-06,6,"7',
    ]
    lines += ["2024-01-07,8,9"]
    result = read(saved(tmp_path, "\n".join(lines)))
    assert math.isnan(result.values[0])
    assert result.values[1:] == [-math.inf, 5, 6, 8, 9]
    assert result.counts == {
        "dropped: row with an unreadable time": 3,
        "dropped: row without a time": 1,
        "dropped: row with too many cells": 1,
        "dropped: cell that is no number": 3,
        "cells marked as missing": 1,
    }
    assert "plant.csv, line 5: skipped a cell that is no number: 'a = #DIV/0!' (and 2 more)" in caplog.text
    assert "plant.csv, line 2: skipped a row with an unreadable time: 'soon'" in caplog.text


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31T14:30:00Z",
        "2024-01-31 20:00:00.000+05:30",
        "2024-01-31T09:30-0500",
        "2024-01-31 15:30:00+01",
        "2024-01-31 15:30:00 +0100 CET",
        "2024-01-31 14:30:00 UTC",
        "2024-01-31 15:30:00 CET",
        "2024-01-31 14:30:00,000",
        "'2024-01-31T14:30:00'",
        "2024/1/31 14:30",
        "2024-01-31_14-30-00",
        "31.01.2024 14:30",
        "31/01/24 14:30:00",
        "1/31/2024 2:30:00 PM",
        "1/31/2024, 2:30 p.m.",
        "31-Jan-24 14:30",
        "31. Januar 2024 14:30",
        "January 31, 2024 at 02:30PM",
        "Wed, 31 Jan 2024 14:30:00 GMT",
        "Wed Jan 31 14:30:00 UTC 2024",
        "Wed Jan 31 2024 15:30:00 GMT+0100 (Central European Time)",
        "2024年1月31日 14:30",
        "20240131T143000Z",
        "20240131 1430",
        "202401311430",
        "1706711400",
        "1706711400.0",
        "1706711400000",
        "1706711400000000",
        "1706711400000000000",
        "1.7067114e9",
        "45322.6041666667",
        "45322,60417",
    ],
)
def test_time_spellings(tmp_path, cell):
    assert with_times(tmp_path, [cell]).times == [at("2024-01-31 14:30")]


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Date;Time", "31/01/2024;14:30:00"),
        ("Uhrzeit;Datum", "14:30;31.01.2024"),
        ("Date;Time", "2024-01-31 00:00:00;2:30 PM"),
        ("date;time", "20240131;14:30"),
        ("year;month;day;hour;minute", "2024;1;31;14;30"),
        ("Date Time, GMT-04:00", "01/31/24 10:30:00 AM"),
        ("uploaded;timestamp", "2024-02-01 00:00:01;1706711400"),
        ("Messzeitpunkt", "2024-01-31 14:30"),
    ],
)
def test_time_columns(tmp_path, header, cell):
    assert with_times(tmp_path, [cell], header).rows == [(at("2024-01-31 14:30"), "plant", "v", 0.5)]


def test_nanoseconds_are_kept(tmp_path):
    exact = 1_706_711_400_123_456_789
    for cell in [
        "2024-01-31T14:30:00.123456789Z",
        "31.01.2024 14:30:00.123456789",
        "1706711400.123456789",
        exact,
    ]:
        assert with_times(tmp_path, [cell]).times == [exact]


def test_spellings_may_change_within_a_file(tmp_path):
    cells = ["2024-01-30 00:00:00", "2024-01-30T02:00+01:00", "30.01.2024 12:00 AM", "2024-01-30 24:00"]
    hours = [(time - at("2024-01-30")) / 3.6e12 for time in with_times(tmp_path, cells).times]
    assert hours == [0, 0, 1, 24]


def test_epochs_may_change_their_unit(tmp_path):
    cells = [
        1_700_000_000_000,
        1_700_000_001,
        1_700_000_002_000,
        1_700_000_003_000_000,
        "2023-11-14T22:13:24Z",
    ]
    assert with_times(tmp_path, cells).times == [(1_700_000_000 + second) * 10**9 for second in range(5)]


def test_tables_side_by_side_keep_their_own_times(tmp_path):
    result = read(saved(tmp_path, "Time,v,Time,v\n2024-01-01,1,2024-01-02,2\n2024-01-03,3,,\n"))
    assert result.times == [at(f"2024-01-0{day}") for day in "123"]
    assert (result.frame["field"].to_list(), result.counts) == (["v", "v_2", "v"], {})


def test_whole_spreadsheet_days(tmp_path):
    assert with_times(tmp_path, [45322, 45323]).times == [at("2024-01-31"), at("2024-02-01")]


def test_elapsed_time_and_times_of_day(tmp_path):
    assert with_times(tmp_path, [0, 250], "Time (ms)").times == [0, 250_000_000]
    assert with_times(tmp_path, [0.1, 0.2], "t").times == [100_000_000, 200_000_000]
    assert with_times(tmp_path, ["23:59:00", "00:01:00"]).times == [
        at("1970-01-01 23:59"),
        at("1970-01-02 00:01"),
    ]


def test_an_ambiguous_date_order_names_the_option(tmp_path):
    cells = ["01/01/2024", "01/02/2024"]
    with pytest.raises(InputError, match=r"'01/02/2024'.*date_order=dmy.*date_order=mdy"):
        with_times(tmp_path, cells)
    assert with_times(tmp_path, cells, date_order="dmy").times[1] == at("2024-02-01")
    assert with_times(tmp_path, cells, date_order="mdy").times[1] == at("2024-01-02")
    with pytest.raises(InputError, match="date_order=ymd"):
        with_times(tmp_path, ["24/03/10", "24/03/11", "24/03/12"])


def test_a_later_row_or_another_file_settles_the_date_order(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 40)
    assert with_times(tmp_path, [f"{day}/02/2024" for day in range(1, 14)]).times[0] == at("2024-02-01")
    saved(tmp_path, "time;v\n03/01/2024;1\n", "another.csv")
    assert read(tmp_path).times[0] == at("2024-01-03")


def test_unreadable_times_are_never_replaced_by_row_numbers(tmp_path):
    with pytest.raises(InputError, match="column 'time' holds no times that can be read"):
        with_times(tmp_path, ["week 1", "week 2"])


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("minutes", [20, 60])
@pytest.mark.parametrize("start", ["2024-03-30T22:00Z", "2024-10-26T22:00Z"])
def test_local_times_on_daylight_saving_days(tmp_path, monkeypatch, start, minutes, newest_first):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 300)
    moments = [datetime.fromisoformat(start) + timedelta(minutes=minutes * step) for step in range(15)]
    rows = [
        f"{moment.astimezone(ZoneInfo('Europe/Berlin')):%Y-%m-%d %H:%M},{sensor},{step}\n"
        for step, moment in enumerate(moments)
        for sensor in "ab"
    ]
    path = saved(tmp_path, "time,sensor,v\n" + "".join(rows[::-1] if newest_first else rows))
    assert sorted(read(path, timezone="Europe/Berlin").rows) == [
        (at(moment.isoformat()), sensor, "v", step) for step, moment in enumerate(moments) for sensor in "ab"
    ]


def test_a_skipped_local_time_is_kept_and_an_offset_beats_the_zone(tmp_path):
    result = with_times(tmp_path, ["2024-03-31 02:30", "2024-03-31 12:00Z"], timezone="Europe/Berlin")
    assert result.times == [at("2024-03-31 01:30"), at("2024-03-31 12:00")]
