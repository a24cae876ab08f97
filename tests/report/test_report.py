import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from oddflow.records.kinds import COLUMNS, TIME_COLUMNS, Kind
from oddflow.records.times import DAY, HOUR, MINUTE, SECOND
from oddflow.report import write_report
from oddflow.report.axes import time_ticks
from tests.incidents.helpers import at, calm, changes, fleet, incidents, predictions, verdicts

HOSTILE = '<img src="http://127.0.0.1:9/x" onerror="console.error(1)">&"Ж' + "w" * 60


class Page(HTMLParser):
    """Every element's tag and attributes, and the text of those of each class."""

    def __init__(self, path):
        super().__init__()
        self.elements, self._texts, self.source = [], [], path.read_text(encoding="utf-8")
        self.feed(self.source)
        self.text = " ".join(" ".join(text for _, text in self._texts).split())

    def handle_starttag(self, tag, attrs):
        self.elements.append({"tag": tag, **dict(attrs)})

    def handle_data(self, data):
        if data.strip() and self.elements[-1]["tag"] != "style":
            self._texts.append((self.elements[-1].get("class", ""), data.strip()))

    def texts(self, style):
        return [text for styles, text in self._texts if style in styles.split()]

    def paths(self, style):
        return [element["d"] for element in self.elements if element.get("class") == style]


@pytest.fixture
def report(tmp_path):
    def stored(frame, kind):
        """As `file.out` keeps it."""
        times = [
            pl.col(name).cast(pl.Datetime("ns", "UTC")) for name in COLUMNS[kind] if name in TIME_COLUMNS
        ]
        frame.select(COLUMNS[kind]).with_columns(times).write_parquet(tmp_path / kind)
        return pl.scan_parquet(tmp_path / kind)

    def write(judged, *others, title="Plant", **more):
        tables = {f"{batch.kind}s": stored(batch.frame, batch.kind) for batch in others}
        found = stored(incidents(judged, *others, escalate=True), Kind.INCIDENT)
        path = tmp_path / "report.html"
        write_report(
            path, title=title, verdicts=[stored(judged, Kind.VERDICT)], incidents=found, **tables, **more
        )
        return Page(path)

    return write


def eventful(report, sensor="s"):
    values = calm(2000)
    values[500], values[800:803], values[1500:] = 40, np.nan, -145.12
    frame = verdicts(values, sensor=sensor, fields=[sensor])
    counts = {sensor: {"fits": 3}, "other": {"relearned": 1}}
    others = changes(frame, [200, 1000]), predictions(frame, [497, 498, 499])
    return report(frame, *others, title=sensor, notes=[sensor], counts=counts)


def test_headline_numbers_ranking_and_marks(report):
    page = eventful(report)
    assert "readings 2,000 sensor 1 incidents 6 changes 2 retrains 4 warning 1" in page.text
    assert "-145.12" in page.texts("what")[0]
    assert page.texts("tag")[-3:] == ["warning", "change", "change"]
    assert page.paths("changes")[0].count("M") == 2
    assert all(page.paths(part) for part in ("line", "band", "outliers", "invalid", "warnings"))


def test_the_gravest_incident_comes_first_with_its_current_severity(report):
    values = calm(2000)
    values[100:900], values[1200], values[1980:] = 31, 40, np.linspace(50, 60, 20)
    assert report(verdicts(values)).texts("severity") == ["critical", "warning", "info"]


def test_a_dead_value_does_not_squash_the_scale(report):
    page = eventful(report)
    assert min(map(float, page.texts("value"))) > 15
    assert "▼ -145.12" in page.texts("off")


def test_downsampling_keeps_a_single_spike(report):
    values = calm(200_000)
    values[123_456] = 33
    page = report(verdicts(values))
    (x, y), *others = re.findall(r"M(\d+) (\d+)", page.paths("outliers")[0])
    assert not others
    assert int(x) == pytest.approx(1234.56, abs=5)
    assert f"{x} {y}" in page.paths("line")[0]
    assert len(page.source) < 50_000


def test_a_large_fleet_gives_a_small_file(report):
    values = calm((20, 20_000))
    values[np.arange(20), np.arange(1000).reshape(50, 20)] = 40
    page = report(fleet(values))
    assert "sensors 20,000 incidents 1,000" in page.text
    assert len(page.source) < 300_000


@pytest.mark.parametrize(
    ("values", "says"),
    [
        (calm(), "No outliers."),
        ([], "no readings"),
        ([25.0], "No outliers."),
        ([np.nan] * 9, "sensor in 1"),
    ],
)
def test_little_to_show(report, values, says):
    assert says in report(verdicts(values)).text


@pytest.mark.parametrize(
    "values", [calm() * 1e-60, calm() * 1e60, calm() * 1e-9 + 1e9, np.zeros(200), [1e300, -1e300] * 9]
)
def test_any_scale_gives_finite_coordinates(report, values):
    page = report(verdicts(values))
    assert page.texts("value")
    assert not re.search(r"nan|inf", "".join(element.get("d", "") for element in page.elements))


def test_only_verdicts_are_needed(tmp_path):
    write_report(tmp_path / "r.html", title="t", verdicts=[verdicts([25, 40, 25]).lazy()] * 2)
    assert "readings 3 sensor 1" in Page(tmp_path / "r.html").text


def test_a_stray_timestamp_does_not_squash_the_time_axis(report):
    times = at(0) + np.arange(200) * MINUTE
    times[-1] += 3650 * DAY
    assert "02:00" in report(verdicts(calm(), times)).text


def test_times_are_local(report):
    assert (
        "4 Oct 2024 03:00 to 4 Oct 2024 06:19, Europe/Sofia"
        in report(verdicts(calm()), timezone="Europe/Sofia").text
    )


@pytest.mark.parametrize("length", [5 * SECOND, 7 * MINUTE, 30 * HOUR, 45 * DAY, 400 * DAY, 9000 * DAY])
def test_a_time_axis_has_a_few_labels_at_any_length(length):
    assert 2 <= len(time_ticks(at(7), at(7) + length, ZoneInfo("Europe/Sofia"), 7)) <= 8


def test_names_stay_text(report):
    page = eventful(report, HOSTILE)
    assert HOSTILE in page.text
    assert not {"img", "script"} & {element["tag"] for element in page.elements}


def test_chromium_shows_it_on_a_phone_without_errors_or_requests(report, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not installed")
    eventful(report, HOSTILE)
    # The frame is as narrow as a phone, which a headless window cannot be.
    (tmp_path / "phone.html").write_text(
        '<iframe src="report.html" width="360" height="700" onload="const page = contentDocument.documentElement;'
        " console.log('overflow', page.scrollWidth - page.clientWidth, 'charts',"
        " page.querySelectorAll('.plot svg').length)\"></iframe>"
    )
    flags = [
        *(
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
        ),
        *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"),
        *("--allow-file-access-from-files", "--enable-logging=stderr", "--dump-dom"),
        *(f"--user-data-dir={tmp_path / 'profile'}", f"--log-net-log={tmp_path / 'net.json'}"),
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    done = subprocess.run(
        [chromium, *flags, (tmp_path / "phone.html").as_uri()],
        capture_output=True,
        text=True,
        check=True,
        timeout=120,
    )
    # The page's policy forbids every request, so an attempt at one would show on the console too.
    assert re.findall(r'CONSOLE[^"]*"(.*)", source', done.stderr) == ["overflow 0 charts 2"]
    details = [event.get("params", {}) for event in json.loads((tmp_path / "net.json").read_text())["events"]]
    assert not [item["url"] for item in details if item.get("initiator", "not an origin") != "not an origin"]
