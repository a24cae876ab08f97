"""The three dashboards. Only the ranking by health reads verdicts of more than one sensor, and those are hourly."""

import json
from collections.abc import Mapping, Sequence

from oddflow.connectors.influxdb.layout import HEALTH, LAYOUTS, literal, quoted
from oddflow.dashboards import parts
from oddflow.dashboards.parts import Json, equals, graph, marks, override, picker, stat, table, target
from oddflow.dashboards.results import Results
from oddflow.records.kinds import Kind

VERDICTS, CHANGES, PREDICTIONS, INCIDENTS = (
    LAYOUTS[kind].measurement for kind in (Kind.VERDICT, Kind.CHANGE, Kind.PREDICTION, Kind.INCIDENT)
)
_FLOW = equals('"flow"', "flow")
_SENSOR = f"""{_FLOW} AND {equals('"sensor"', "sensor")}"""
_FIELD = equals('"field"', "field")
_PER_STEP = "GROUP BY time($__interval)"
# Stands in a link for the variables that choose data sources.
_SOURCES = "&${sources}"
_EDGE = {"custom.lineWidth": 0, "custom.showPoints": "never"} | parts.colour("blue")
_BARS = {"drawStyle": "bars", "fillOpacity": 80, "stacking": {"mode": "normal", "group": "A"}}


def dashboards(results: Results, sources: Mapping[Kind, str]) -> dict[str, Json]:
    """`sources` has, for each kind, the UID of the data source to start with."""
    boards = {"fleet": _fleet(results), "sensor": _sensor(results), "health": _health(results)}
    return {name: _bound(board, results, sources) for name, board in boards.items()}


def _bound(board: Json, results: Results, sources: Mapping[Kind, str]) -> Json:
    """Give the board a picker for each data source. All boards have the same ones, so that links can carry them."""
    pickers: dict[str, Json] = {}
    for kind in (Kind.INCIDENT, *LAYOUTS):
        label = f"InfluxDB with {kind}s" if pickers else "InfluxDB"
        variable = {
            "type": "datasource",
            "name": f"source{len(pickers) + 1}",
            "label": label,
            "query": "influxdb",
        }
        pickers.setdefault(sources[kind], variable | parts.selected(sources[kind]))

    def bind(holder: Json, *others: Json) -> None:
        kinds = [kind for kind, layout in LAYOUTS.items() if f'"{layout.measurement}"' in holder["query"]]
        name = pickers[sources[kinds[0] if kinds else Kind.INCIDENT]]["name"]
        holder["query"] = results.with_policies(holder["query"])
        for one in others:
            one["datasource"] = {"type": "influxdb", "uid": f"${{{name}}}"}

    for variable in board["templating"]["list"]:
        if variable["type"] == "query":
            bind(variable, variable)
    for annotation in board["annotations"]["list"]:
        if "query" in annotation["target"]:
            bind(annotation["target"], annotation)
    for panel in board["panels"]:
        for one in panel["targets"]:
            bind(one, one, panel)
    board["templating"]["list"][:0] = pickers.values()
    carried = "".join(f"&${{{picker['name']}:queryparam}}" for picker in pickers.values())
    return dict(json.loads(json.dumps(board).replace(_SOURCES, carried)))


def _board(
    results: Results,
    name: str,
    since: str,
    panels: Sequence[Json],
    variables: Sequence[Json] = (),
    annotations: Sequence[Json] = (),
) -> Json:
    flows = picker("flow", "Flow", _values(HEALTH, "flow"))
    if results.flow:
        flows = {"type": "constant", "name": "flow", "query": results.flow, "hide": 2}
    link = {"type": "link", "icon": "dashboard", "keepTime": True}
    links = [
        link | {"title": other.title(), "url": _address(results, other)}
        for other in ("fleet", "sensor", "health")
        if other != name
    ]
    return {
        "uid": results.uid(name),
        "title": f"{results.flow or 'oddflow'}: {name.title()}",
        "tags": ["oddflow"],
        "schemaVersion": 39,
        "time": {"from": f"now-{since}", "to": "now"},
        "refresh": "1m",
        "graphTooltip": 1,
        "links": links,
        "templating": {"list": [flows, *variables]},
        "annotations": {"list": list(annotations)},
        "panels": parts.arranged(panels),
    }


def _address(results: Results, name: str) -> str:
    return f"/d/{results.uid(name)}?${{flow:queryparam}}{_SOURCES}"


def _by_peers(results: Results) -> str:
    return f'"node" = {literal(results.peers or "")}'


def _values(measurement: str, tag: str, where: str = "", limit: int = 1000) -> str:
    # Without a time range, InfluxDB 3 looks at the last day only.
    condition = f" WHERE {' AND '.join(filter(None, (where, '$timeFilter')))}"
    return f'SHOW TAG VALUES FROM "{measurement}" WITH KEY = {quoted(tag)}{condition} LIMIT {limit}'


def _tag_filters(results: Results, kind: Kind) -> tuple[list[Json], str]:
    """A picker for each of the sensors' own tags, narrowed by those before it, and the condition they make."""
    pickers, condition = [], _FLOW
    for number, tag in enumerate(results.tags, 1):
        stored = LAYOUTS[kind].tag_for(tag)
        query = _values(LAYOUTS[kind].measurement, stored, condition)
        every = {"includeAll": True, "allValue": ".*"} | parts.selected("$__all")
        pickers.append(picker(f"tag{number}", tag, query) | every)
        condition += f" AND {equals(quoted(stored), f'tag{number}')}"
    return pickers, condition


def _fleet(results: Results) -> Json:
    filters, chosen = _tag_filters(results, Kind.INCIDENT)
    incidents = f'FROM "{INCIDENTS}" WHERE {chosen} AND $timeFilter'
    # An escalation is an `open` record too, with an `open_delta` of 0.
    opened = f"""{incidents} AND "state" = 'open' AND "open_delta" = 1"""
    # By `start`, which both records have, so that an incident counts with both or with neither.
    began = f'{incidents} AND "start" >= ${{__from}}000000'
    # A run that goes over the same history again may close an incident a second time, so a plain sum can be too low.
    by_id = f'SELECT count(distinct("id")) * max("open_delta") AS "delta" {began} GROUP BY "state"'
    per_series = (
        'SELECT sum("open_delta") AS "open", last("open_delta") AS "newest", max("start") AS "start", '
        f'last("severity") AS "severity", last("text") AS "latest" {began} GROUP BY "sensor", "field"'
    )
    sensor = "${__value.raw:percentencode}"
    url = f"{_address(results, 'sensor')}&var-search={sensor}&var-sensor={sensor}&${{__url_time_range}}"
    drill_down = override("sensor", {"links": [{"title": "Show this sensor", "url": url}]})
    still_open = "Those that began within the time range; widen it to see older ones."
    open_now = table(
        "Open incidents",
        f"{still_open} Up to 500.",
        f'SELECT "sensor", "field", "severity", "start" / 1000000 AS "since", "latest" FROM ({per_series}) '
        'WHERE "open" > 0 OR "newest" >= 0 LIMIT 500',
        16,
        "since",
        [drill_down, override("since", {"unit": "dateTimeFromNow"})],
    )
    worst = table(
        "Worst sensors",
        "The 20 with the most incidents in the time range.",
        f'SELECT top("n", "sensor", 20) AS "incidents" FROM (SELECT count("id") AS "n" {opened} GROUP BY "sensor")',
        8,
        "incidents",
        [drill_down],
    )
    scores = (
        f'SELECT 100 / (1 + mean("score")) AS "health" FROM "{VERDICTS}" WHERE {_FLOW} AND {_by_peers(results)} '
        'AND $timeFilter GROUP BY "sensor", "field"'
    )
    ranking = table(
        "Health",
        "The 20 sensors that agree least with their neighbours. Below 50 is a lasting fault.",
        f'SELECT bottom("health", "sensor", 20) AS "health" FROM ({scores})',
        24,
        "health",
        [drill_down],
        descending=False,
    )
    topics = {
        "outliers": """"kind" != 'change' AND "kind" != 'warning'""",
        "changes": """"kind" = 'change'""",
        "warnings": """"kind" = 'warning'""",
    }
    causes = {cause: f""""cause" = '{cause}'""" for cause in ("sensor", "process")}

    def rate(title: str, description: str, conditions: Mapping[str, str]) -> Json:
        counts = [
            target(f'SELECT count("id") AS "{name}" {opened} AND {condition} {_PER_STEP} fill(0)')
            for name, condition in conditions.items()
        ]
        return graph(title, description, *counts, custom=_BARS, min=0) | {"maxDataPoints": 100}

    total = f'SELECT sum("delta") AS "open" FROM ({by_id})'
    panels = [
        stat("Open now", still_open, total, noValue="0", **parts.red_from(1)),
        stat(
            "Incidents",
            "Opened in the time range.",
            f'SELECT count("id") AS "opened" {opened}',
            noValue="0",
            **parts.colour("text"),
        ),
        stat("Sensors", "Known to the flow.", _latest("sensors"), **parts.colour("text")),
        stat(
            "Readings a second",
            "At the last report.",
            _latest("readings_per_second"),
            unit="short",
            **parts.colour("text"),
        ),
        parts.without(open_now, "Time"),
        parts.without(worst, "Time"),
        *([parts.without(ranking, "Time")] if results.peers else []),
        rate("New incidents", "By what they are about.", topics),
        rate("Sensor or process", "New incidents by their likely cause.", causes),
    ]
    annotated = {
        "name": "Annotations",
        "datasource": {"type": "grafana", "uid": "-- Grafana --"},
        "enable": True,
        "iconColor": "red",
        "target": {"type": "tags", "tags": ["oddflow", "flow:$flow"], "matchAny": False, "limit": 2000},
    }
    return _board(results, "fleet", "2d", panels, filters, [annotated])


def _sensor(results: Results) -> Json:
    filters, chosen = _tag_filters(results, Kind.VERDICT)
    searched = f'{chosen} AND "sensor" =~ /.*${{search:regex}}/'
    variables = [
        *filters,
        # A picker cannot list a large fleet, so it shows the first matches of a search.
        {"type": "textbox", "name": "search", "label": "Search", "query": ""},
        picker("sensor", "Sensor", _values(VERDICTS, "sensor", searched, limit=200)),
        picker("field", "Field", _values(VERDICTS, "field", _SENSOR, limit=50))
        | {"multi": True, "includeAll": True}
        | parts.selected("$__all"),
        picker("detector", "Detector", _values(VERDICTS, "node", _SENSOR)),
    ]
    verdicts = f"""FROM "{VERDICTS}" WHERE {_SENSOR} AND {_FIELD} AND {equals('"node"', "detector")} AND $timeFilter"""
    predictions = f'FROM "{PREDICTIONS}" WHERE {_SENSOR} AND {_FIELD} AND $timeFilter'
    incidents = f'FROM "{INCIDENTS}" WHERE {_SENSOR} AND $timeFilter'
    values = _banded(
        "$field", "The value, what was expected, and the band outside which a value is an outlier.", verdicts
    )
    compared = _banded(
        "$field against its neighbours",
        "Each bucket's mean, and what the neighbours say that it should be. Marks are a drift.",
        f'FROM "{VERDICTS}" WHERE {_SENSOR} AND {_FIELD} AND {_by_peers(results)} AND $timeFilter',
    )
    by_field = f'{_PER_STEP}, "field" fill(none)'
    panels = [
        values,
        *([compared] if results.peers else []),
        graph(
            "Score",
            "Above 1 is an outlier.",
            target(f'SELECT max("score") {verdicts} {by_field}', alias="$tag_field"),
            custom={"thresholdsStyle": {"mode": "line"}, "scaleDistribution": {"type": "symlog", "log": 10}},
            min=0,
            **parts.red_from(1),
        ),
        graph(
            "Probability of trouble to come",
            "From the flow's predict nodes, if it has any.",
            target(f'SELECT max("probability") {predictions} {by_field}', alias="$tag_field"),
            unit="percentunit",
            min=0,
            max=1,
        ),
        _crossing(predictions),
        table(
            "What became of the predictions",
            "Each event that predict.limit or predict.failure foresaw or missed, and each false warning.",
            f'SELECT "outcome", "field", "lead_seconds" {predictions} AND "outcome" =~ /./ '
            "ORDER BY time DESC LIMIT 200",
            24,
            "Time",
        ),
        table(
            "Incidents",
            "The latest 200 openings, escalations and closings.",
            f'SELECT "state", "severity", "field", "kind", "cause", "peak_score", "text" {incidents} '
            "ORDER BY time DESC LIMIT 200",
            24,
            "Time",
        ),
    ]
    latest = "ORDER BY time DESC LIMIT 200"
    annotations = [
        marks(
            "Outliers",
            "red",
            f'SELECT "kind" AS "note", "field" AS "label" {verdicts} AND "outlier" = true {latest}',
        ),
        marks(
            "Changes",
            "purple",
            f'SELECT "distance" AS "note", "node" AS "label" FROM "{CHANGES}" WHERE {_SENSOR} AND $timeFilter {latest}',
        ),
        marks(
            "Predictions",
            "orange",
            f'SELECT "probability" AS "note", "field" AS "label" {predictions} AND "warning" = true {latest}',
        ),
    ]
    return _board(results, "sensor", "24h", panels, variables, annotations)


def _crossing(predictions: str) -> Json:
    """A graph cannot place a point at a time that a field holds, so the projected time is its height instead."""
    columns = {"expected": "target_time", "earliest": "earliest", "latest": "latest"}
    chosen = ", ".join(f'last("{field}") / 1000000 AS "{name}"' for name, field in columns.items())
    return graph(
        "When the limit will be reached",
        "The time that predict.limit expected at each moment, with its 80% interval.",
        target(f'SELECT {chosen} {predictions} AND "latest" > 0 {_PER_STEP} fill(none)'),
        size=(24, 8),
        unit="dateTimeAsIso",
        overrides=[
            override("expected", parts.colour("blue")),
            override("earliest", _EDGE),
            override("latest", _EDGE | {"custom.fillBelowTo": "earliest", "custom.fillOpacity": 15}),
        ],
    )


def _banded(title: str, description: str, verdicts: str) -> Json:
    """A graph for each chosen field, of these verdicts."""
    panel = graph(
        title,
        description,
        target(
            'SELECT mean("value") AS "value", mean("expected") AS "expected", min("lower") AS "lower", '
            f'max("upper") AS "upper" {verdicts} {_PER_STEP} fill(none)'
        ),
        target(f'SELECT "value" AS "outlier" {verdicts} AND "outlier" = true ORDER BY time DESC LIMIT 2000'),
        size=(24, 9),
        custom={"spanNulls": True},
        overrides=[
            override("value", parts.colour("text")),
            override("expected", parts.colour("blue")),
            override("lower", _EDGE),
            override("upper", _EDGE | {"custom.fillBelowTo": "lower", "custom.fillOpacity": 15}),
            override("outlier", {"custom.drawStyle": "points", "custom.pointSize": 7} | parts.colour("red")),
        ],
    )
    return panel | {"repeat": "field", "repeatDirection": "v"}


def _latest(field: str) -> str:
    return f'SELECT last("{field}") AS "{field}" FROM "{HEALTH}" WHERE {_FLOW} AND $timeFilter'


def _health(results: Results) -> Json:
    def over_time(**columns: str) -> Json:
        chosen = ", ".join(f'{value} AS "{name}"' for name, value in columns.items())
        return target(f'SELECT {chosen} FROM "{HEALTH}" WHERE {_FLOW} AND $timeFilter {_PER_STEP} fill(null)')

    def added(field: str) -> str:
        # Totals begin at 0 with every run.
        return f'non_negative_difference(last("{field}"))'

    plain = parts.colour("text")
    graphs = [
        graph(
            "Throughput",
            "Readings a second.",
            over_time(readings='mean("readings_per_second")'),
            unit="short",
            min=0,
        ),
        graph(
            "Lag",
            "How far event time is behind the clock.",
            over_time(lag='max("lag_seconds")'),
            unit="s",
            min=0,
        ),
        graph(
            "Retrains",
            "Models fitted.",
            over_time(fitted=added("retrains"), failed=added("failed_retrains")),
            custom=_BARS,
        ),
        graph(
            "Dropped",
            "Readings and records lost; the log says why.",
            over_time(dropped=added("dropped")),
            custom=_BARS,
        ),
        graph("Sensors", "Known to the flow.", over_time(sensors='last("sensors")'), min=0),
        graph(
            "Waiting",
            "Readings that wait for their sensor's new model.",
            over_time(waiting='max("waiting")'),
            min=0,
        ),
    ]
    panels = [
        stat("Readings", "Since the run started.", _latest("readings"), unit="short", **plain),
        stat("Lag now", "At the last report.", _latest("lag_seconds"), unit="s", **parts.red_from(300)),
        stat("Failed retrains", "Since the run started.", _latest("failed_retrains"), **parts.red_from(1)),
        stat("Dropped in all", "Since the run started.", _latest("dropped"), **parts.red_from(1)),
        *(panel | {"interval": "30s"} for panel in graphs),
    ]
    return _board(results, "health", "6h", panels)
