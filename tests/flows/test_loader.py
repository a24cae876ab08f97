import codecs
import json

import jsonschema
import pytest
from ruamel.yaml import YAML

from oddflow.errors import InputError
from oddflow.flows import describe
from oddflow.flows.loader import load_flow
from oddflow.flows.plan import Layer, plan_flow
from oddflow.flows.registry import node_types
from oddflow.records.times import DAY
from tests.launch import ROOT, oddflow, write_flow

FLOW = """\
flow: kotelna
nodes:
  readings:
    type: influxdb.in  # Küche
    bucket: plant
    measurement: boiler
    wires: [detect]
  detect:
    type: detect.auto
    sensitivity: 1.5
    wires: [out]
  out:
    type: file.out
    path: v.csv
"""


@pytest.fixture
def load(tmp_path):
    def loaded(text):
        path = tmp_path / "f.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_flow(path)

    return loaded


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        (
            "sensitivity",
            "sensitivty",
            10,
            "node 'detect', setting 'sensitivty': unknown. Did you mean 'sensitivity'?",
        ),
        ("bucket", "buckt", 5, "Did you mean 'bucket'?"),
        ("    bucket: plant\n", "", 3, "setting 'bucket': missing"),
        ("1.5", "-1", 10, "must be greater than 0, not '-1'"),
        ("1.5", "high", 10, "must be a valid number, not 'high'"),
        ("[out]", "[ot]", 11, "there is no node 'ot'. Did you mean 'out'?"),
        ("detect.auto", "detect.atuo", 9, "Did you mean 'detect.auto'?"),
        ("plant", "${NO_SUCH_VARIABLE}", 5, "the variable NO_SUCH_VARIABLE is not set"),
        ("plant", "${OPEN", 5, "write a variable as ${NAME}"),
        ("[out]", "[out, readings]", 11, "it gives verdicts, but 'readings' (influxdb.in) takes nothing"),
        ("[detect]", "[detect, out]", 12, "one kind of record"),
        ("    wires: [out]\n", "", 11, "nothing is wired to it"),
        ("  out:", "  detect:", 12, "'detect' is given twice; it is also on line 8"),
        ("    path", "\tpath", 14, "a tab"),
        ("plant", "!!python/object/apply:os.getcwd []", 5, "YAML tags are not allowed"),
        ("nodes:", "timezone: Europe/Sofa\nnodes:", 2, "Did you mean 'Europe/Sofia'?"),
        ("nodes:", "runtime: {shard: 2}\nnodes:", 2, "Did you mean 'shards'?"),
        ("nodes:", "runtime: {evict_after: 7}\nnodes:", 2, "must be a duration"),
        (
            "sensitivity: 1.5",
            "overrides: [{sensor: a}]",
            10,
            "'overrides[0].sensor': unknown. Did you mean 'sensors'?",
        ),
        ("kotelna", "../up", 1, "must be up to 64 letters"),
    ],
)
def test_a_mistake_gives_one_message_with_its_line(load, old, new, line, words):
    with pytest.raises(InputError) as refused:
        load(FLOW.replace(old, new))
    (message,) = str(refused.value).splitlines()
    assert f"f.yaml:{line}: " in message
    assert words in message


def test_cycles_are_refused(tmp_path):
    nodes = {
        "in": {"type": "simulate.in", "wires": ["a"]},
        "a": {"type": "rate", "wires": ["b"]},
        "b": {"type": "rate", "wires": ["a"]},
    }
    with pytest.raises(InputError, match="the wires form a cycle: a -> b -> a"):
        load_flow(write_flow(tmp_path, nodes))


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + FLOW.encode(),
        FLOW.encode("utf-16"),
        FLOW.encode("utf-16-le"),
        FLOW.encode("cp1252"),
        FLOW.replace("\n", "\r\n").encode(),
        FLOW.replace("\n", "\r").encode(),
        FLOW.replace("\n", " \t\n").encode(),
        FLOW.replace("\n  ", "\n\u00a0\u00a0").encode(),
        f"---\n{FLOW}...\n".encode(),
        FLOW.replace("[detect]", "detect").replace("1.5", "'1.50'").encode(),
    ],
)
def test_however_it_was_saved_it_is_the_same_flow(load, saved):
    assert load(saved) == load(FLOW)


def test_variables_defaults_and_names_that_look_like_numbers(load, monkeypatch):
    monkeypatch.setenv("PLACE", "a: [b")
    monkeypatch.setenv("EMPTY", "")
    text = FLOW.replace("plant", "${PLACE}-${EMPTY:-x}-$${KEPT}\n    start: ${UNSET:-}").replace(
        "boiler", "007"
    )
    settings = load(text.replace("nodes:", "runtime:\n  evict_after: ${UNSET:-7d}\nnodes:"))
    assert settings.runtime.evict_after == 7 * DAY
    source = settings.nodes["readings"].settings
    assert (source.bucket, source.measurement, source.start) == ("a: [b-x-${KEPT}", "007", "-7d")


def test_anchors_share_settings(load):
    text = FLOW.replace("  out:\n", "  out: &file\n").replace("[out]", "[out, copy]")
    flow = load(text + "  copy:\n    <<: *file\n    path: w.csv\n")
    assert flow.nodes["copy"].settings.path.name == "w.csv"


@pytest.mark.parametrize(
    "line", ["token: hunter2é", "url: http://me:hunter2@host", "token: 'hunter2", "start: ${PRIVATE}"]
)
def test_messages_do_not_repeat_secrets(load, monkeypatch, line):
    monkeypatch.setenv("PRIVATE", "hunter2")
    with pytest.raises(InputError) as refused:
        load(FLOW.replace("bucket: plant", f"bucket: plant\n    {line}"))
    assert "hunter2" not in str(refused.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("#" * 300_000, "larger than 256 KB"),
        ("a: " + "[" * 5000, "nested more than 24 levels"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)),
            "anchors expand",
        ),
        ("a: &a [*a]", "anchors expand"),
        ("", "not a flow"),
    ],
    ids=["size", "depth", "expansion", "recursion", "empty"],
)
def test_limits(load, text, words):
    with pytest.raises(InputError, match=words):
        load(text)


def test_a_pushed_source_always_has_state(tmp_path):
    flow = load_flow(write_flow(tmp_path, {"in": {"type": "http.in"}}))
    assert flow.state == str(tmp_path / ".oddflow" / "test")


def test_a_change_node_runs_before_the_detector_it_retrains():
    tasks = plan_flow(load_flow(ROOT / "flows/adaptive.yaml")).tasks
    order = list(tasks)
    assert order.index("drift") < order.index("detect")
    assert tasks["drift"].inputs == ("readings",)
    assert [tasks[name].layer for name in ("detect", "forewarn", "incidents")] == [
        Layer.SHARD,
        Layer.PREDICTOR,
        Layer.FLEET,
    ]


def test_retrain_must_name_a_detector_with_the_same_readings(tmp_path):
    nodes = {
        "a": {"type": "simulate.in", "wires": ["detect"]},
        "b": {"type": "simulate.in", "wires": ["drift"]},
        "detect": {"type": "detect.auto"},
        "drift": {"type": "change.dlis", "retrain": "detect"},
    }
    with pytest.raises(InputError, match="'detect' gets other readings"):
        load_flow(write_flow(tmp_path, nodes))
    nodes["drift"]["retrain"] = "a"
    with pytest.raises(InputError, match="is not a detector"):
        load_flow(write_flow(tmp_path, nodes))


@pytest.mark.parametrize("model", node_types().values(), ids=list(node_types()))
def test_every_type_is_described_and_its_example_is_valid(model):
    model.model_validate(model.example)
    assert describe.summary(model)
    assert all(field.description for field in model.model_fields.values())


def test_the_schema_takes_the_examples_and_refuses_a_misspelling():
    validator = jsonschema.Draft202012Validator(describe.flow_schema())
    for path in (ROOT / "flows").glob("*.yaml"):
        if not path.name.endswith(".test.yaml"):
            assert path.read_text().startswith("# yaml-language-server: $schema=./flow.schema.json")
            validator.validate(YAML(typ="safe").load(path))
    assert not validator.is_valid({"flow": "f", "nodes": {"a": {"type": "detect.auto", "sensitivty": 2}}})


def test_generated_files_are_current():
    assert json.loads((ROOT / "flows/flow.schema.json").read_text()) == describe.flow_schema(), (
        "make generated"
    )
    assert (ROOT / "docs/nodes.md").read_text() == describe.reference(), "make generated"


def test_check_imports_nothing_heavy(tmp_path):
    checked = oddflow("check", ROOT / "flows/adaptive.yaml", env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.split("|")[-1].strip() for line in checked.err.splitlines()}
    assert checked.code == 0
    assert "pydantic" in imported
    assert not imported & {"numpy", "polars", "numba", "ray", "torch", "sklearn", "influxdb_client"}


def test_graph(command, load, tmp_path):
    load(FLOW)
    assert "n1 -->|verdicts| n2" in command("graph", tmp_path / "f.yaml").out


@pytest.mark.parametrize("read", ["logs/a.csv", "logs", "logs/*.csv", "other/../logs/a.csv"])
def test_a_flow_may_not_write_a_file_that_it_reads(tmp_path, read):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/a.csv").touch()
    nodes = {
        "in": {"type": "file.in", "path": read, "wires": "out"},
        "out": {"type": "file.out", "path": "logs/a.csv"},
    }
    with pytest.raises(InputError, match="'in' uses this file too"):
        load_flow(write_flow(tmp_path, nodes))
