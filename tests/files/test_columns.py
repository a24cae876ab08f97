"""Which columns are taken for sensors and for measurements."""

import pytest

from oddflow.connectors.files import text
from oddflow.connectors.files.source import read_column
from oddflow.errors import InputError
from oddflow.specs.files import FileIn
from tests.files.reading import at, read, saved


def table(header, *rows, repeat=6):
    """`{t}` in a row is a time and `{n}` a number; both rise with each repetition."""
    lines = [row.format(t=f"2024-01-01 10:{n:02}", n=n) for n in range(repeat) for row in rows]
    return "\n".join([header, *lines]).strip() + "\n"


@pytest.mark.parametrize(
    ("content", "sensors", "fields"),
    [
        (table("time,v", "{t},{n}"), ["plant"], ["v"]),
        (table("time,count,reading", "{t},7,{n}"), ["plant"], ["count"]),
        (table("time,reading", "{t},{n}"), ["plant"], ["reading"]),
        (
            table("id,time,lat,lon,altitude,v,v_flag,is_anomaly", "{n},{t},1.{n},2,300,1,0,0"),
            ["plant"],
            ["v"],
        ),
        (table("time,altitude,speed", "{t},30{n},1"), ["plant"], ["altitude", "speed"]),
        (table("time,sensor,sensor2", "{t},1.5,2.5"), ["plant"], ["sensor", "sensor2"]),
        (table("time,id,v", "{t},7,1", "{t},8,2"), ["7", "8"], ["v"]),
        (table("time,deviceId,model,v", "{t},007,X1,1"), ["007"], ["v"]),
        (table("time,Raum,v", "{t},A,1", "{t},B/C,2"), ["A", "B%2FC"], ["v"]),
        (table("time,status,v", "{t}:00,good,1", "{t}:30,bad,2"), ["plant"], ["v"]),
        (table("time,site,device,v", "{t},n,d,1", "{t},s,d,2"), ["n/d", "s/d"], ["v"]),
        (table("time,site,device,v", "{t}:00,n,d,1", "{t}:30,s,d,2"), ["n/d", "s/d"], ["v"]),
        (table("time,site,device,v", "{t},n,a,1", "{t},s,b,2"), ["a", "b"], ["v"]),
        (table("time,name,value", "{t},a,1", "{t},b,2"), ["a", "b"], ["value"]),
        (table("time,metric,value", "{t},a,1", "{t},b,2"), ["plant"], ["a", "b"]),
        (table("time,host,type,value", "{t},h,a,1", "{t},h,b,2"), ["h"], ["a", "b"]),
        (table("entity_id,state,last_changed", "a,on,{t}", "b,{n},{t}", "c,home,{t}"), ["a", "b"], ["state"]),
        (table("time,v,v,v_2,*,^v$", "{t},1,2,3,4,5"), ["plant"], ["v", "v_3", "v_2", "(*)", "(^v$)"]),
        (table(",In,,Out,\ntime,t,h,t,h", "{t},1,2,3,4"), ["plant"], ["In t", "In h", "Out t", "Out h"]),
        (table("time,101,102", "{t},1,2"), ["plant"], ["101", "102"]),
        (table("ts,101,102", "170000000{n},1,2"), ["plant"], ["101", "102"]),
        (table('time,"Flow\n(l/s)"', "{t},1"), ["plant"], ["Flow (l/s)"]),
        (table("", "{t},1,2"), ["plant"], ["column2", "column3"]),
        (table("", "170000000{n},1"), ["plant"], ["column2"]),
        (table("", "{t},a,1", "{t},b,1"), ["a", "b"], ["column3"]),
        (table("time,engine,v", "{t},1,{n}", "{t},2,{n}", repeat=10), ["1", "2"], ["v"]),
        (table("time,sensor,v", "{t},1.1,5", "{t},1.2,5"), ["1.1", "1.2"], ["v"]),
        (table("time,Id,anomaly,label", "{t},0.{n},-0.{n},1.0"), ["plant"], ["Id", "anomaly"]),
        (table("time,v,mode", "{t}:00,ERR,off", "{t}:20,ERR,heat", "{t}:40,1,off"), ["plant"], ["v"]),
        (table("time_on,data", "{n},{n}"), ["plant"], ["time_on", "data"]),
        (table("T,RH", "2{n},5"), ["plant"], ["T", "RH"]),
        (table("time,a,b", "{t},,{n}") + "2024-01-02,1,\n", ["plant"], ["b", "a"]),
    ],
)
def test_roles(tmp_path, content, sensors, fields):
    result = read(saved(tmp_path, content))
    assert (result.sensors, result.fields) == (sensors, fields)


def test_series_one_after_another_and_late_columns_in_a_large_file(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 200)
    content = table("time,Raum,v,w", "{t},A,1,", repeat=20) + table("", "{t},B,1,2", repeat=20)
    result = read(saved(tmp_path, content))
    assert (result.sensors, result.fields, len(result.rows)) == (["A", "B"], ["v", "w"], 60)


def test_without_times_each_sensors_rows_are_a_second_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 16)
    result = read(saved(tmp_path, table("mote,v", "a,{n}", "b,{n}")))
    assert result.rows == [(n * 10**9, sensor, "v", n) for n in range(6) for sensor in "ab"]


def test_settings_overrule_what_is_found(tmp_path):
    path = saved(tmp_path, table("time,Sent,site,device,lat,v,w", "{t},2025-01-01 10:0{n},n,d,1,2,3"))
    result = read(path, time="sent", sensor=["site", "device"], fields=["lat", "V"])
    assert result.rows[:2] == [
        (at("2025-01-01 10:00"), "n/d", "lat", 1),
        (at("2025-01-01 10:00"), "n/d", "v", 2),
    ]
    assert result.frame["tag_names"][0] == "site/device"
    result = read(path, sensor=[], ignore="w")
    assert (result.sensors, result.fields) == (["plant"], ["v"])


def test_fields_choose_among_a_long_tables_names(tmp_path):
    path = saved(tmp_path, table("time,field,value", "{t},temp,1", "{t},flow,2"))
    assert read(path, fields="flow").fields == ["flow"]
    assert read(path, fields="value").fields == ["temp", "flow"]
    with pytest.raises(InputError, match="Did you mean 'flow'"):
        read(path, fields="flwo")


@pytest.mark.parametrize("setting", ["time", "sensor", "fields"])
def test_a_misspelt_column(tmp_path, setting):
    with pytest.raises(InputError, match=f"`{setting}` names .*'levle'.*Did you mean 'level'"):
        read(saved(tmp_path, table("time,level", "{t},1")), **{setting: "levle"})


def test_the_description_says_what_was_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    content = table("Report\nentry_id;time;device;v\n;;;°C", "{n};{t};d;1,5")
    assert read(saved(tmp_path, content), timezone="Europe/Sofia").description.splitlines() == [
        "plant.csv: text separated by semicolons, utf-8, header in line 2, data from line 4",
        "  time: time (dates, taken as Europe/Sofia)",
        "  sensor: device",
        "  fields: v (decimal comma)",
        "  left out: entry_id (id)",
    ]


def test_a_further_column_lines_up_with_the_readings(tmp_path):
    path = saved(tmp_path, "time,id,v,y\n2024-01-02,a,1,true\n2024-01-01,a,2,NULL\n2024-01-03,a,3,drift\n")
    settings = {"ignore": "y", "timezone": "Asia/Tokyo"}
    labels = read_column(FileIn(path=path, **settings), "Y")
    assert labels.select("time", "sensor").equals(read(path, **settings).frame.select("time", "sensor"))
    assert labels.select("text", "value").rows() == [(None, None), ("true", 1), ("drift", None)]
    with pytest.raises(InputError, match="'z' is wanted"):
        read_column(FileIn(path=path), "z")


@pytest.mark.parametrize(
    ("name", "count", "sensors", "fields", "first"),
    [
        ("exports/campbell_toa5_example.dat", 57 * 12, 1, 12, "2014-04-11"),
        ("exports/grafana_cpu_joinbyfield.csv", 3741, 1, 2, "2025-09-26 09:03"),
        ("exports/hobo_rh.csv", 1916, 1, 2, "2016-06-21 12:50:13-04:00"),
        ("exports/home_assistant_history.csv", 1184, 1, 1, "2025-09-17 16:00"),
        ("exports/influx_air_sensor.lp", 15864, 8, 3, "2023-03-02 07:37:31"),
        ("exports/influx_air_sensor_annotated.csv", 8664, 8, 3, "2022-11-10 11:08:12"),
        ("exports/influx_ui_export.csv", 1874, 1, 2, "2016-08-17 21:00:01"),
        ("exports/sensor_community_dht22.csv", 1170, 1, 2, "2017-08-31 00:00:05"),
        ("exports/thingspeak_fhnw.csv", 13052 * 5, 1, 5, "2024-11-25 19:09:51"),
        ("unlabelled/dutch-power.txt", 35040, 1, 1, "1970-01-01"),
        ("unlabelled/household-power.txt", 2880 * 7, 1, 7, "2007-02-01"),
        ("unlabelled/tao.txt", 88791, 1, 3, "1970-01-01"),
        ("wsn", 37828, 4, 2, "1970-01-01"),
        ("sofia", 316_134 * 3, 19, 3, "2017-07-01 00:00:07"),
        ("SKAB", 374_448, 35, 8, "2020-02-08 13:30:47"),
        ("intel-faults", 430_480, 16, 2, "2004-02-29 00:00:18"),
        ("river-sites", 731_664, 7, 6, "2015-08-20 12:00"),
    ],
)
def test_public_files_need_no_settings(data_dir, name, count, sensors, fields, first):
    result = read(data_dir / name)
    frame = result.frame
    assert (frame.height, frame["sensor"].n_unique(), frame["field"].n_unique()) == (count, sensors, fields)
    assert (frame["time"][0], result.counts) == (at(first), {})
