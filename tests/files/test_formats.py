import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import UTC, datetime
from decimal import Decimal

import polars as pl
import pytest

from oddflow.connectors.files import text
from oddflow.errors import InputError
from tests.files.reading import at, read, saved

ROWS = [
    ("2024-03-13 09:00:00", "Küche", -3.5, 1013.25),
    ("2024-03-13 09:01:00", "hall 2", 0.1, 1014.5),
    ("2024-03-13 09:02:00", "Küche", 2.0, 999.0),
    ("2024-03-13 09:03:00", "hall 2", 4.25, 1000.0),
]
NAMES = ("time", "sensor", "temp", "pressure")
EXPECTED = [
    (at(time), sensor, field, value)
    for time, sensor, *values in ROWS
    for field, value in zip(NAMES[2:], values, strict=True)
]
HEADER = ",".join(NAMES) + "\n"
BODY = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
CLEAN = HEADER + BODY
OBJECTS = [dict(zip(NAMES, row, strict=True)) for row in ROWS]


def each_line(change, content=CLEAN):
    return "".join(change(line) + "\n" for line in content.splitlines())


def zipped(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, CLEAN)
    return buffer.getvalue()


def parquet(*changes):
    buffer = io.BytesIO()
    pl.DataFrame(OBJECTS).with_columns(*changes).write_parquet(buffer)
    return buffer.getvalue()


def long_rows(form):
    return "".join(
        form.format(
            time=time, iso=datetime.fromtimestamp(time / 1e9, UTC).isoformat(), s=sensor, f=field, v=value
        )
        + "\n"
        for time, sensor, field, value in EXPECTED
    )


ANNOTATIONS = (
    "#group,false,false,false,false,true,true,true\n"
    "#datatype,string,long,dateTime:RFC3339,double,string,string,string\n"
    "#default,_result,,,,,,\n"
)
FLUX = ",result,table,_time,_value,_field,_measurement,room\n" + long_rows(",,0,{iso},{v},{f},air,{s}")

SAME_DATA = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "padding": CLEAN + "\0" * 50,
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n,,,\n"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": each_line(lambda line: "  ".join(f'"{cell}"' for cell in line.split(","))),
    "spaces, unquoted times": CLEAN.replace("hall 2", '"hall 2"').replace(",", " "),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": each_line(
        lambda line: ",".join(f'"{c.replace(".", ",")}"' for c in line.split(","))
    ),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "last separator": each_line(lambda line: line + ","),
    "last separator in rows only": HEADER + each_line(lambda line: line + ",", BODY),
    "title": "Plant report,,,\n,,,\n" + CLEAN,
    "logger notes": "Serial,1234\nExported,2024-04-01 10:00:00\n2024-04-01 10:00:00\n\n" + CLEAN,
    "remarks": "# a, b\n# " + CLEAN + "# the end\n",
    "code fence": "```csv\n" + CLEAN + "```\n",
    "units": HEADER + "UTC,-,degC,hPa\n" + BODY,
    "groups": "Where,,What,\n" + CLEAN,
    "joined files": HEADER + BODY.replace("2024-03-13 09:02", HEADER + "2024-03-13 09:02"),
    "newest first": HEADER + "".join(reversed(BODY.splitlines(keepends=True))),
    "pandas index": "," + HEADER + "".join(f"{n},{line}\n" for n, line in enumerate(BODY.splitlines())),
    "R row names": HEADER + "".join(f'"{n}",{line}\n' for n, line in enumerate(BODY.splitlines(), 1)),
    "notes with line breaks": HEADER.strip()
    + ",note\n"
    + each_line(lambda line: line + ',"a ""b"",\nc"', BODY),
    "stray quotes": HEADER.strip() + ",note\n" + each_line(lambda line: line + ',5" pipe', BODY),
    "long": "time,device,metric,value,unit\n" + long_rows("{iso},{s},{f},{v},x"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped("a.csv"),
    "line protocol": long_rows("air,room={s} {f}={v} {time}").replace("hall 2", r"hall\ 2"),
    "annotated": ANNOTATIONS + FLUX,
    "annotated, from a spreadsheet": (ANNOTATIONS + FLUX).replace(",", ";"),
    "annotated, without annotations": FLUX,
    "annotated for writing": "#datatype measurement,dateTime,tag,double,double\nm,"
    + HEADER
    + each_line(lambda line: "air," + line, BODY),
    "InfluxQL": "name," + HEADER + each_line(lambda line: "air," + line, BODY),
    "JSON Lines": "".join(json.dumps(item) + "\n" for item in OBJECTS),
    "JSON array": json.dumps(OBJECTS),
    "JSON array, indented": json.dumps(OBJECTS, indent=2),
    "JSON array, a line each": "[" + ",\n".join(map(json.dumps, OBJECTS)) + "]",
    "JSON document": json.dumps({"channel": {"id": 1}, "feeds": OBJECTS}),
    "Telegraf JSON": "".join(
        json.dumps({"fields": {f: v}, "name": "air", "tags": {"room": s}, "timestamp": time // 10**9}) + "\n"
        for time, s, f, v in EXPECTED
    ),
    "Parquet": parquet(pl.col("time").str.to_datetime(time_unit="ms"), pl.col("sensor").cast(pl.Categorical)),
    "Parquet with a zone": parquet(
        pl.col("time").str.to_datetime(time_zone="UTC").dt.convert_time_zone("Asia/Tokyo"),
        pl.col("pressure").cast(pl.Decimal(8, 2)),
        pl.lit([Decimal(1)]).alias("list"),
    ),
}


@pytest.mark.parametrize("form", SAME_DATA)
def test_every_form_gives_the_same_readings(tmp_path, form):
    result = read(saved(tmp_path, SAME_DATA[form]))
    assert result.rows == EXPECTED
    assert result.counts == {}


@pytest.mark.parametrize(
    "form", ["clean", "UTF-16", "notes with line breaks", "line protocol", "annotated", "JSON Lines", "long"]
)
def test_block_boundaries_change_nothing(tmp_path, monkeypatch, form):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 20)
    result = read(saved(tmp_path, SAME_DATA[form]))
    assert (result.rows, result.counts) == (EXPECTED, {})


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1251", "Температура воздуха"),
        ("cp932", "ボイラーの温度"),
        ("gbk", "锅炉温度"),
        ("cp949", "보일러 온도"),
    ],
)
def test_other_scripts_are_recognised_with_a_warning(tmp_path, caplog, encoding, name):
    assert read(saved(tmp_path, f"time,{name}\n2024-01-01,1\n".encode(encoding))).fields == [name]
    assert "set `encoding`" in caplog.text


def test_the_encoding_can_be_set(tmp_path):
    path = saved(tmp_path, "time,Vlhkost ř\n2024-01-01,1\n".encode("cp1250"))
    assert read(path, encoding="windows-1250").fields == ["Vlhkost ř"]


def test_measurements_keep_their_own_tags_and_fields(tmp_path):
    lines = 'cpu,host=a,core=0 used=1,note="x" 1700000000\nmem,host=a used=2 1700000000\nmem,host=a used=3\nbad line\n'
    result = read(saved(tmp_path, lines))
    assert result.frame.select("sensor", "tag_names", "field", "value").rows() == [
        ("0/a", "core/host", "cpu.used", 1),
        ("a", "host", "mem.used", 2),
    ]
    assert result.times == [1_700_000_000 * 10**9] * 2
    assert sum(result.counts.values()) == 3


def test_annotated_tables_may_differ(tmp_path):
    second = "#datatype,string,long,string,boolean,dateTime:RFC3339,string\n#default,_result,,pump,,,\n"
    second += ",result,table,_field,_value,_time,_measurement\n,,1,,true,2025-01-01T00:00:00Z,air\n"
    result = read(saved(tmp_path, f"{ANNOTATIONS}{FLUX}\n{second}"))
    assert result.rows == [*EXPECTED, (at("2025-01-01"), "plant", "pump", 1)]


def test_json_lines_may_be_nested_damaged_and_change(tmp_path):
    lines = [
        '{"ts": 1700000001, "air": {"t": 1}}',
        '{"ts": 1700000002, "air": {"t": NaN}, "on": true}',
        '{"ts": 1700000003, "air": ',
        '{"ts": 1700000004, "air": ' + "[" * 100_000 + "}",
        '{"ts": 1700000005, "air": {"t": "0.1"}}',
    ]
    result = read(saved(tmp_path, "\n".join(lines)))
    assert [(field, str(value)) for _, _, field, value in result.rows] == [
        ("air.t", "1.0"),
        ("air.t", "nan"),
        ("on", "1.0"),
        ("air.t", "0.1"),
    ]
    assert result.counts == {"dropped: line that is no JSON object": 2}


def test_an_endless_time_in_parquet_costs_only_its_row(tmp_path):
    times = pl.Series("time", [2**63 - 1, 1, 2, 3]).cast(pl.Datetime("us"))
    result = read(saved(tmp_path, parquet(times)))
    assert (len(result.rows), result.counts) == (6, {"dropped: row without a time": 1})


REFUSED = {
    "it is empty": "\n",
    "damaged or cut short": gzip.compress(CLEAN.encode())[:-20],
    "Parquet data is damaged": parquet()[:-20],
    "holds 2 files": zipped("a.csv", "b.csv"),
    "save the sheet as CSV": zipped("[Content_Types].xml"),
    "neither text nor Parquet": bytes(range(256)) * 4,
    "HTML or XML": "<!DOCTYPE html><p>Sign in</p>",
    "line 2 is not valid JSON": '[{"a": 1},\n{"a" 2}]',
    "nested too deeply": "[" * 100_000,
    "line 6 is longer than the limit": CLEAN + "1" * 2**21,
    "line 1 is longer than the limit": gzip.compress(b"1," * 2**22),
    "the limit is 20,000": ",".join(["1"] * 20_001) + "\n",
    "InfluxDB's error 'out of memory'": f"{FLUX}\n#datatype,string,long\n,error,reference\n,out of memory,1\n",
    "no column holds measurements": "time,note\n2024-01-01,fine\n",
    "no table of numbers": "Dear all,\nthe export failed again.\nSorry\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_the_cause(tmp_path, message):
    with pytest.raises(InputError, match=rf"plant\.csv: .*{message}"):
        read(saved(tmp_path, REFUSED[message]))


def test_endless_compressed_data_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_ALWAYS_ALLOWED_BYTES", 0)
    with pytest.raises(InputError, match="unpacks to more than 500 times"):
        read(saved(tmp_path, bz2.compress((HEADER + BODY * 5000).encode())))


def test_a_header_alone_gives_no_readings(tmp_path):
    assert read(saved(tmp_path, HEADER), fields="temp").rows == []
