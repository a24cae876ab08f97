"""Nodes that read from and write to InfluxDB 1.x, 2.x and 3."""

from typing import Annotated, Self

from pydantic import AfterValidator, SecretStr, StringConstraints, model_validator

from oddflow.node.settings import Duration, Field, HttpUrl, Moment, OneOrMore, Settings
from oddflow.records.kinds import RESULTS, Kind
from oddflow.records.times import DAY, HOUR, parse_moment


def _fits_header(token: SecretStr) -> SecretStr:
    # A token read from a file often ends in a line break.
    text = token.get_secret_value().strip()
    if not (text.isascii() and text.isprintable()):
        raise ValueError("must be one line of ASCII characters")
    return SecretStr(text)


def _distinct(names: list[str]) -> list[str]:
    if not names:
        raise ValueError("must name at least one; leave the setting out to take all")
    return list(dict.fromkeys(names))


Token = Annotated[SecretStr, AfterValidator(_fits_header)]
_Name = Annotated[str, StringConstraints(min_length=1)]
_Keys = Annotated[list[_Name], OneOrMore, AfterValidator(_distinct)]


class InfluxServer(Settings):
    keeps_state = frozenset({"url", "org", "username", "timeout"})

    url: HttpUrl = Field("http://127.0.0.1:8086", description="The server.")
    bucket: _Name = Field(
        description="The bucket; on 1.x and 3 the database, or `database/retention_policy`."
    )
    token: Token = Field(SecretStr(""), description="An API token, for 2.x and 3.")
    org: str = Field("", description="The organisation, for 2.x.")
    username: str = Field("", description="A user, for 1.x.")
    password: SecretStr = Field(SecretStr(""), description="That user's password.")
    timeout: Duration = Field("2m", gt=0, description="How long to wait for one reply before asking again.")

    @model_validator(mode="after")
    def _one_login(self) -> Self:
        if self.token and self.username:
            raise ValueError("give either `token`, or `username` and `password`")
        if self.password and not self.username:
            raise ValueError("`password` needs `username`")
        return self


class InfluxIn(InfluxServer):
    """Reads a bucket or some of its measurements: the history from `start`, then new points as they arrive.

    Floats, integers and booleans (as 0 and 1) are readings. Slow writers and backlogs are caught up on, and an
    outage is waited out.
    """

    type_name = "influxdb.in"
    implementation = "oddflow.connectors.influxdb.source:InfluxSource"
    role = "source"
    gives = Kind.READING
    example = {"bucket": "plant", "measurement": "boiler", "sensor": ["site", "sensor_id"], "start": "-7d"}
    keeps_state = InfluxServer.keeps_state | {"fields", "stop", "lateness", "catch_up"}

    measurement: _Name | Annotated[list[_Name], AfterValidator(_distinct)] | None = Field(
        None,
        description="The measurement, or a pattern such as `disk*`, or a list of either. By default all but "
        "oddflow's own results. Unless it names a single one, a sensor's key begins with its measurement.",
    )
    sensor: _Keys | None = Field(None, description="The tags that identify a sensor. By default all.")
    fields: _Keys | None = Field(
        None,
        description="The fields to read. By default all but text; named here, text such as 21.5 or ON is read too.",
    )
    start: Moment = Field("-7d", description="The first time to read. A run with state continues instead.")
    stop: Moment | None = Field(None, description="End before this time. By default follow for ever.")
    lateness: Duration = Field(
        "15s",
        le=HOUR,
        description="How long incidents wait for points that are on their way. Points are scored as soon as they "
        "are there, and later ones are caught up on.",
    )
    catch_up: Duration = Field(
        "7d",
        le=366 * DAY,
        description="How long after its timestamp a point may reach InfluxDB and still be scored, if its series "
        "has no newer one. Other late points are counted.",
    )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.stop is not None:
            # An offset and a date can be compared only when the flow runs.
            spans = {parse_moment(self.stop, now) - parse_moment(self.start, now) for now in (0, 1)}
            if len(spans) == 1 and spans.pop() <= 0:
                raise ValueError("`stop` must be later than `start`")
        return self


class InfluxOut(InfluxServer):
    """Writes results, and the flow's health, to the `oddflow_*` measurements of a bucket that exists.

    Points keep their sensor's tags. Writing a record again changes nothing, and an outage is waited out.
    """

    type_name = "influxdb.out"
    implementation = "oddflow.connectors.influxdb.sink:InfluxSink"
    role = "sink"
    takes = RESULTS
    parallel = True
    example = {"bucket": "plant_oddflow"}
    keeps_state = InfluxServer.keeps_state | {"bucket", "only_outliers"}

    only_outliers: bool = Field(
        False,
        description="Of verdicts write only outliers, and of predictions only warnings. For large fleets.",
    )
