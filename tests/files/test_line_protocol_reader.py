import pytest
from hypothesis import given
from hypothesis import strategies as st

from oddflow.connectors.line_protocol_reader import parse_text


def points(text, precision="ns"):
    parsed = parse_text(text, precision)
    series = {
        key: (measurement, {tag["key"]: tag["value"] for tag in tags})
        for key, measurement, tags in parsed.series.rows()
    }
    return [(*series[key], field, value, time) for _, time, key, field, value in parsed.values.rows()]


def test_every_field_type():
    line = 'm,b=2,a=1 f=-1.5e3,i=-7i,u=7u,yes=true,no=F,s="a, b=1 \\"c\\"",last=.5 12'
    assert [(field, value) for _, _, field, value, _ in points(line)] == [
        ("f", -1500.0),
        ("i", -7.0),
        ("u", 7.0),
        ("yes", 1.0),
        ("no", 0.0),
        ("s", None),
        ("last", 0.5),
    ]
    assert [tag["key"] for tag in parse_text(line).series["tags"][0]] == ["a", "b"]


def test_escapes():
    assert points(r'a\ b\,c=d,k\=\ =x\,y\z,q="Küche" f\ \=1=2  3') == [
        ("a b,c=d", {"k= ": r"x,y\z", "q": '"Küche"'}, "f =1", 2.0, 3)
    ]


def test_comments_blank_lines_precision_and_missing_time():
    assert points("# note\r\n\r\n m v=1 2\r\nm v=3\r\n", "ms") == [
        ("m", {}, "v", 1.0, 2_000_000),
        ("m", {}, "v", 3.0, None),
    ]


@pytest.mark.parametrize("text", ["", "\n", "# note", "bad", 'm s="open'])
def test_text_without_points(text):
    assert points(text) == []


def test_line_break_inside_a_string():
    text = 'm s="one\nm v=9\nthree",v=1 5\nm v=2 6'
    assert [row[2:] for row in points(text)] == [("s", None, 5), ("v", 1.0, 5), ("v", 2.0, 6)]
    assert parse_text(text).bad_lines.is_empty()


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("m", "missing fields"),
        ("m,a=1 5", "missing fields"),
        ("m,a= v=1", "invalid measurement or tag"),
        ("m,a=1,a=2 v=1", "duplicate tag"),
        ("m v=", "invalid field"),
        ("m v=1,w=NaN", "invalid field"),
        ("m v=1.5i", "invalid field"),
        ('m v="open', "invalid field"),
        ("m w=1,v=1e999", "number out of range"),
        ("m v=9223372036854775808i", "number out of range"),
        ("m v=1 noon", "invalid timestamp"),
        ("m v=1 99999999999", "timestamp out of range"),
        ("m v=1 99999999999999999999", "timestamp out of range"),
    ],
)
def test_a_bad_line_is_reported_alone(line, reason):
    parsed = parse_text(f"m v=1 1\n{line}\nm v=3 3", "s")
    assert parsed.bad_lines.rows() == [(2, reason, line)]
    assert parsed.values["value"].to_list() == [1.0, 3.0]


names = st.text('ab ,="\\é', min_size=1, max_size=6).filter(lambda name: not name.endswith("\\"))


@given(names, names, names, st.floats(allow_nan=False, allow_infinity=False))
def test_any_name_and_number_survive(key, tag, field, value):
    def escape(name):
        return name.replace(",", r"\,").replace(" ", r"\ ").replace("=", r"\=")

    line = f"m,{escape(key)}={escape(tag)} {escape(field)}={value!r} 1"
    assert points(line) == [("m", {key: tag}, field, value, 1)]
