"""What people really have, through every way in."""

import datetime
import json
import uuid
import zipfile

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from oddflow.connectors.push.formats import decoded, read_messages
from oddflow.errors import InputError
from oddflow.node import harness
from oddflow.records.times import MINUTE, parse_moment
from oddflow.specs.files import FileIn
from oddflow.specs.mqtt import MqttIn
from tests.push.conftest import _quick_polls  # noqa: F401
from tests.push.helpers import http_in, opened, post, take

FIRST = parse_moment("2025-04-14T20:00:00Z", 0)
# Sensors, and how each of their fields ends.
CASES = {
    "things-stack.jsonl": (2, ["moisture", "temperature"]),
    "rtl_433.jsonl": (2, ["humidity", "temperature_C"]),
    "tasmota.jsonl": (1, ["Power.0", "Power.1", "Power.2", "Voltage"]),
    "units-in-text.jsonl": (1, ["first", "second"]),
    "long-table.csv": (1, ["Seawater depth", "Temperature"]),
    "day-of-year.csv": (1, ["Air [deg C]", "Wind [m/s]"]),
    "second-clock.csv": (1, ["RH", "Temp"]),
    "quality-column.txt": (1, ["RF", "TT"]),
    "workbook.xlsx": (1, ["RH (%)", "Temp (°C)"]),
}


def read(path, **settings):
    return pl.concat(harness.drain(harness.make(FileIn(path=path, **settings))))


def assert_right(readings, name):
    sensors, endings = CASES[name]
    fields = sorted(readings["field"].unique())
    assert len(fields) == len(endings) and all(map(str.endswith, fields, endings)), fields
    times = readings.group_by("sensor", "field").agg("time")["time"].to_list()
    assert times == [[FIRST + 10 * MINUTE * i for i in range(48)]] * sensors * len(endings)


@pytest.mark.parametrize("name", CASES)
def test_each_input_as_a_file(data_dir, name):
    assert_right(read(data_dir.parent / "cases/inputs" / name), name)


@pytest.mark.parametrize("name", [name for name in CASES if name.endswith(".jsonl")])
def test_the_same_lines_over_http_and_mqtt(data_dir, mosquitto, tmp_path, name):
    path, topic = data_dir.parent / "cases/inputs" / name, uuid.uuid4().hex
    lines, expected = (
        path.read_text().splitlines(),
        read(path).select("time", "field", "value").sort(pl.all()),
    )
    with opened(http_in(), tmp_path / "http") as source:
        assert post(source.settings.port, "\n".join(lines)).status == 204
        posted = take(source, expected.height)
    with opened(
        MqttIn(url=mosquitto.url, topic=topic, client_id=topic, lateness="0"), tmp_path / "mqtt"
    ) as source:
        mosquitto.publish((topic, line) for line in lines)
        published = take(source, expected.height)
    for readings in (posted, published):
        assert_right(readings, name)
        assert readings.select(expected.columns).sort(pl.all()).equals(expected)


def jsonl(folder, messages, encoding="utf-8", end="\n"):
    (folder / "m.jsonl").write_bytes(end.join(map(json.dumps, messages)).encode(encoding))
    return folder / "m.jsonl"


def uplinks():
    return [
        {
            "end_device_ids": {"device_id": f"d{i % 2}"},
            "received_at": f"2025-04-14T20:{i:02}:00Z",
            "uplink_message": {
                "f_cnt": i,
                "decoded_payload": {"t": 20.5 + i},
                "rx_metadata": [{"rssi": -80}],
            },
        }
        for i in range(6)
    ]


@pytest.mark.parametrize(
    "saved", [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r"), ("utf-8", "\n\n \n")]
)
def test_messages_read_the_same_however_they_were_saved(tmp_path, saved):
    clean = read(jsonl(tmp_path, uplinks()))
    assert clean.height == 6
    assert read(jsonl(tmp_path, uplinks(), *saved)).equals(clean)


def test_radio_figures_are_measurements_only_when_named(tmp_path):
    assert set(read(jsonl(tmp_path, uplinks()), fields="f_cnt")["field"]) == {"uplink_message.f_cnt"}
    flat = jsonl(
        tmp_path, [{"time": f"2025-04-14T20:0{i}:00Z", "t": i + 0.5, "rssi": -70 - i} for i in range(5)]
    )
    assert set(read(flat)["field"]) == {"t"}
    assert set(read(flat, fields=["t", "rssi"])["field"]) == {"t", "rssi"}


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("year,doy,hhmm,t", ["2024,366,2350,1.5", "2024,366,2400,2.5"]),
        ("Year,Day,Hour,Minute,t", ["2024,366,23,50,1.5", "2025,1,0,0,2.5"]),
        ("Year,Julian day,Time,t", ["2024,366,23:50,1.5", "2025,1,00:00,2.5"]),
        ("year,month,day,hhmm,t", ["2024,12,31,2350,1.5", "2025,1,1,0,2.5"]),
    ],
)
def test_calendar_numbers_are_times(tmp_path, header, rows):
    (tmp_path / "a.csv").write_text("\n".join([header, *rows]))
    midnight = parse_moment("2025-01-01T00:00:00Z", 0)
    assert read(tmp_path / "a.csv").select("time", "field").rows() == [
        (midnight - 10 * MINUTE, "t"),
        (midnight, "t"),
    ]


def workbook(path, far_cell=False):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd.mm.yyyy hh:mm"}) as book:
        book.add_worksheet("About").write("A1", "A logger's export")
        sheet = book.add_worksheet("Data")
        sheet.write_row("B3", ["Time", "Leak current"])
        for row in range(5):
            sheet.write_row(3 + row, 1, [datetime.datetime(2025, 4, 14, 20, 10 * row), (row + 1.25) * 1e-12])
        if far_cell:
            sheet.write("XFD1048576", 1)
    return path


def test_a_workbooks_largest_sheet_is_read_with_all_its_digits(tmp_path, caplog):
    readings = read(workbook(tmp_path / "a.xlsx"))
    assert readings.select("time", "value").row(0) == (FIRST, 1.25e-12)
    assert "and not About" in caplog.text
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        read(tmp_path / "a.xlsx", sheet="Dta")


def test_a_workbook_that_would_fill_the_memory_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="spans more than 20,000,000 cells"):
        read(workbook(tmp_path / "far.xlsx", far_cell=True))
    monkeypatch.setattr("oddflow.connectors.files.workbook.MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(workbook(tmp_path / "big.xlsx"), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", b" " * 2**21)
    with pytest.raises(InputError, match="unpacks to more than 1 MiB"):
        read(tmp_path / "big.xlsx")


def spoilt(data, seed):
    rng, data = np.random.default_rng(seed), bytearray(data)
    pieces = [
        b"",
        b'"',
        b",",
        b"\\",
        b"\n",
        b"[",
        b"{",
        b"}",
        b"\xff",
        b"9" * 30,
        b" ",
        b"=",
        b"\0",
        b":",
        b"-",
    ]
    for place in rng.integers(len(data), size=rng.integers(1, 6)):
        data[place : place + rng.integers(4)] = pieces[rng.integers(len(pieces))]
    return bytes(data)


SAMPLES = {
    "table": b"Year;DOY;HHMM;Room;Temp;Note\n2025;1;1200;a;20,5;x\n2025;1;1210;b;21,5;\n2025;1;1220;a;19;y\n",
    "dated": b'time,serial,v\n2025-04-14 20:00,45761.8,1\n2025-04-14 20:10,45761.81,"2"\n2025-04-14 20:20,45761.82,3\n',
    "lines": b'm,a=b\\ c v=1.5,w=2i,s="x y" 1744660800000000000\nm,a=d v=-2e3,on=true 1744660860000000000\n',
    "json": "\n".join(map(json.dumps, uplinks())).encode(),
}


@pytest.mark.parametrize("kind", [*SAMPLES, "workbook"])
@given(seed=st.integers(0, 2**32))
def test_a_damaged_file_gives_readings_or_a_clear_refusal(tmp_path_factory, kind, seed):
    path = tmp_path_factory.mktemp("damaged") / "file"
    path.write_bytes(spoilt(SAMPLES.get(kind) or workbook(path).read_bytes(), seed))
    try:
        assert read(path)["time"].is_sorted()
    except InputError as error:
        assert "file" in str(error)


@given(seed=st.integers(0, 2**32), kind=st.sampled_from(["lines", "json"]))
def test_a_damaged_message_never_harms_the_next(seed, kind):
    messages = decoded([spoilt(SAMPLES[kind], seed), b'{"good": 7}']).with_columns(
        precision=pl.lit(""), naming_topic=pl.lit(None, pl.String), bare=False
    )
    assert read_messages(messages, http_in(), "UTC").values.filter(entry=1)["value"].to_list() == [7]
