import json
import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from benchmarks import feedback
from oddflow.actors.address import address_file
from oddflow.console.access import refusal
from oddflow.console.editor import Editor
from oddflow.errors import InputError
from oddflow.flows.loader import load_flow
from oddflow.flows.model import Runtime
from tests.launch import Oddflow, oddflow
from tests.needs import missing

FLOW = """\
# A comment that must stay.
flow: plant
state: ./state
nodes:
  readings:
    type: simulate.in
    name: <b>boiler
    sensors: 8
    readings: null
    live: true
    start: -3h
    interval: 5s
    faults: [spike, shift, stuck]
    wires: [detect]
  detect:
    type: detect.auto
    wires: [incidents]
  incidents:
    type: incidents
"""
JSON = {"host": "127.0.0.1:1", "content-type": "application/json"}


@pytest.fixture
def flow(tmp_path):
    (path := tmp_path / "plant.yaml").write_text(FLOW)
    return path


def test_a_person_finds_questions_and_corrects_an_incident_and_adds_a_rule(flow):
    if not (chromium := shutil.which("chromium")):
        missing("no chromium")
    with Oddflow("run", flow, "--local", "--edit") as running, sync_playwright() as playwright:
        running.until_read(8 * 2160)
        page, errors = playwright.chromium.launch(executable_path=chromium).new_page(), []
        page.on("pageerror", lambda error: errors.append(error))

        def picture(name):
            for scheme in ("light", "dark") if os.environ.get("ODDFLOW_PICTURES") else ():
                page.emulate_media(color_scheme=scheme)
                page.screenshot(path=f"{os.environ['ODDFLOW_PICTURES']}/{name}-{scheme}.png")

        page.goto(f"http://{address_file(load_flow(flow)).read_text()}/")
        gravest = page.locator("article").first
        expect(gravest).to_contain_text("<b>boiler-")
        picture("flow")
        gravest.get_by_role("link").click()
        expect(page.locator("main")).to_contain_text("gauge")
        assert page.locator("svg .band").count() == 1
        picture("sensor")
        page.get_by_role("button", name="False alarm").first.click()
        expect(page.locator("main")).to_contain_text("called false")

        page.get_by_role("link", name="Edit").click()
        page.get_by_label("Type").select_option("detect.rule")
        for name, value in {
            "name": "hot",
            "from": "readings",
            "to": "incidents",
            "when": "temperature >",
        }.items():
            page.get_by_label(name, exact=True).fill(value)
        page.get_by_role("button", name="Add").click()
        expect(page.locator("pre")).to_contain_text("a value is missing")
        text = page.get_by_label("Flow file")
        text.fill(text.input_value().replace("temperature >", "temperature > 99"))
        expect(page.locator("pre")).to_contain_text("is valid")
        picture("edit")
        page.get_by_role("button", name="Deploy").click()
        running.until(lambda: "hot" in running.status().get("nodes", {}), "the rule's first record")
        page.get_by_role("link", name="Flow").click()
        page.locator("svg a", has_text="detect.rule").click()
        expect(page.locator("table").first).to_contain_text("temperature")
        assert (
            not errors and flow.read_text().startswith("# A comment") and "continuing from" in running.log()
        )


def test_commands_survive_a_kill(flow):
    def listed(*command):
        return json.loads(oddflow(command[0], flow, *command[1:], "--json").out)

    with Oddflow("run", flow, "--local") as first:
        first.until_read(8 * 2160)
        incident = listed("incidents")[0]
        assert (
            not incident["acknowledged"] and "signal: gauge" in oddflow("explain", flow, incident["id"]).out
        )
        assert (
            oddflow("ack", flow, incident["id"][:8]).code
            == oddflow("mute", flow, "*-0001", "--for", "1h").code
            == 0
        )
        assert "no sensor" in oddflow("reset", flow, "nobody").err
    with Oddflow("run", flow, "--local") as second:
        second.until_read(8 * 2160)
        assert oddflow("feedback", flow, "--undo", "2").code == 0
        assert [(entry["action"], entry["undone"]) for entry in listed("feedback")] == [
            ("ack", False),
            ("mute", True),
        ]
        assert [one["id"] for one in listed("incidents") if one["acknowledged"]] == [incident["id"]]


def test_one_false_alarm_ends_its_like_and_leaves_real_faults():
    outcome = feedback.measure(30, seed=1)
    assert outcome.kept(feedback.HARMLESS) <= 0.2 and outcome.kept(feedback.FAULTS) >= 0.95


@pytest.mark.parametrize(
    ("runtime", "headers", "changes", "status"),
    [
        ({}, JSON, True, None),
        ({}, JSON | {"host": "elsewhere.example"}, False, 403),
        ({}, JSON | {"origin": "http://elsewhere.example"}, True, 403),
        ({}, JSON | {"content-type": "text/plain"}, True, 415),
        ({"status_host": "0.0.0.0"}, JSON, False, 403),
        ({"status_token": "t"}, JSON | {"authorization": "Bearer é"}, False, 401),
        ({"status_host": "0.0.0.0", "status_token": "t"}, JSON | {"authorization": "Bearer t"}, True, None),
    ],
)
def test_access(runtime, headers, changes, status):
    assert (refusal(Runtime(**runtime), headers, changes) or [None])[0] == status


def test_the_editor_lets_out_no_secret_and_no_variable(flow, monkeypatch):
    monkeypatch.setenv("PRIVATE", "swordfish")
    sink = (
        '    wires: [out]\n  out: {type: grafana.annotations, url: "http://127.0.0.1:1", token: "hunter2"}\n'
    )
    flow.write_text(FLOW + sink)
    editor = Editor(flow)
    text, version = editor.read().values()
    assert "hunter2" not in text
    for old, new in [
        ("5s", "${PRIVATE}"),
        ("5s", '"\\x24{PRIVATE}"'),
        ("5s", "hidden-secret-1"),
        (":1", ":2"),
    ]:
        with pytest.raises(InputError, match="cannot add or move"):
            editor.check(text.replace(old, new))
    editor.save(text.replace("5s", "6s"), version)
    assert flow.read_text() == (FLOW + sink).replace("5s", "6s")
    with pytest.raises(InputError, match="has changed"):
        editor.save(text, version)
