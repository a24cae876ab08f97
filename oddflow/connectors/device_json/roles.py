"""What a member of a JSON object means, from its path and the form of its value."""

import re
from dataclasses import dataclass
from enum import IntEnum
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from typing import NamedTuple

from oddflow.connectors.device_json.dialects import Dialect, fits
from oddflow.connectors.device_json.forms import Form


class Role(IntEnum):
    VALUE = 0
    TAG = 1
    """Always part of the sensor's key."""
    DEVICE = 2
    """A dialect's id of the device: a `TAG`, unless the topic has it already."""
    QUALIFIER = 3
    """Joins the key where it differs from the first that was seen for that key."""
    UNSURE_ID = 4
    """Numbers either the device or the message."""
    TIME = 5
    LIKELY_TIME = 6
    """The time, if there is no `TIME` and it can be read."""
    FIELD_NAME = 7
    MEASUREMENT = 8
    UNREADABLE = 9
    TEXT = 10


RADIO = "radio figures and frame counters"
HOUSEKEEPING = "device housekeeping"
TIMES = "further times"

_TIME = r"(?i:_?time|time_?stamp|ts|date_?time)"
_LIKELY_TIME = (
    rf"(?i)^created_?at$|@(?:{_TIME}|(?:received|measured|recorded|observed|sampled|published|reported|collected"
    r"|measurement|observation|sample|reading)_?(?:at|on|time|timestamp)|last_?(?:seen|updated)|unix_?time|epoch"
    r"|(?:time|timestamp|ts|date)_?(?:utc|ms|s|unix|epoch|iso)|dt|t)$|^\x40timestamp$"
)
_NOT_NOW = r"(?i)(?:boot|config|error|firmware|update|alarm|start|max|min|last|next)[^.]*\."
_THINGS = "sensor|device|entity|machine|asset|meter|node|station|host"
_DEVICE = rf"(?i)^(?:(?:{_THINGS})[ _.-]?(?:id|name)?|dev_?eui)$"
_NESTED_DEVICE = (
    rf"(?i)@(?:(?:{_THINGS}|dev|chip|probe|logger|thing)[ _.-]?(?:id|name|serial|uid)|dev_?eui|imei"
    r"|mac(?:_?addr(?:ess)?)?|ieee_?addr(?:ess)?|serial_?(?:number|no)|friendly_?name)$"
)
_IDENTIFIER = r"(?i)^(?:id|site|room|channel|serial|(?:site|room|channel)_?id)$"
_NAMING_TEXT = (
    rf"(?i)@(?:{_THINGS}|site|room|location|channel|serial|sn|topic)$|^(?:id|name|(?:site|room)_?id)$"
)
_RELAY = r"(?i)gateway|gw|wifi|hotspot|router|parent|receiver"
_OF_A_MESSAGE = r"(?i)@(?:header|message|msg|packet|request|correlation|deduplication|trace)s?[ _.-]?ids?\b"
_QUANTITY_NAME = r"(?i)^(?:type|kind|metric|parameter|variable|quantity)$"
_REMARK = r"(?i)(?:^|[ _.-])(?:status|state|note|comment|message|msg|error|units?|quality|mode|version|uuid)$"
_RADIO = (
    r"(?i)(?:^|[ _.-])(?:(?:wifi|ble|lora|channel)?_?rssi|l?snr|lqi|rsrp|rsrq|sinr|link_?quality|signal_?strength"
    r"|wifi[_.]?(?:signal|channel)|tx_?power|spreading_?factor|airtime|f_?port|f_?cnt(?:_?up|_?down)?"
    r"|seq(?:uence)?(?:_?(?:no|nr|num|number))?|(?:frame|packet|msg|message|uplink)_?(?:id|cnt|count|counter))"
    r"(?:_?dbm?)?$"
)
_MEASURED = r"(?i)temp|current|amp|dist|level|depth|height|weight|volume|duration|value"


def plain_path(text: str) -> str:
    """`$.a[0].b` as `a.0.b`."""
    return re.sub(r"\[([0-9]+)\]", r".\1", text.removeprefix("$."))


@dataclass(frozen=True)
class Paths:
    """The members that a flow's settings name."""

    sensor: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    fields: tuple[str, ...] = ()

    @cached_property
    def containers(self) -> list[str]:
        """The objects and lists that these paths lead through."""
        paths = [plain_path(path).split(".") for path in (*self.sensor, *self.time, *self.fields)]
        return sorted({".".join(keys[:end]) for keys in paths for end in range(1, len(keys))})

    def names_field(self, name: str, by_ending: bool) -> bool:
        """A list's path names all its values. `by_ending` lets the last keys stand for a whole path."""
        forms = {name, re.sub(r"\.[0-9]+(?=\.|$)", "", name)}
        return any(
            path in forms or (by_ending and any(form.endswith(f".{path}") for form in forms))
            for given in self.fields
            for path in (given, plain_path(given))
        )

    def fits_pattern(self, name: str) -> bool:
        patterns = (plain_path(path.replace("[*]", ".*")) for path in self.fields if "*" in path)
        return any(fnmatchcase(name, pattern.replace("[", "[[]")) for pattern in patterns)


class Meaning(NamedTuple):
    role: Role
    label: str
    """The name of the tag or field."""
    asked: bool = False
    """The settings name it."""
    left_out: str | None = None
    """Why a value is no measurement."""


@lru_cache(maxsize=20_000)
def meaning(path: str, form: Form, dialect: Dialect, paths: Paths, has_topic: bool, layout: str) -> Meaning:
    """`has_topic` says that the message's topic names a sensor.

    `layout` is "envelope" for an object with `fields`, "long" for one with a `value`, and otherwise empty.
    """
    name = re.sub(r"^(?:fields|tags)\.", "", path)
    is_number = form <= Form.QUANTITY or (form == Form.SHORT_CODE and fits(_MEASURED, name))
    if given := next((given for given in paths.sensor if name in (given, plain_path(given))), None):
        return Meaning(Role.TAG, given, asked=True)
    if path.startswith("tags.") and not name.isdecimal():
        return Meaning(Role.TAG, name)
    if paths.names_field(name, by_ending=bool(dialect.signs)) and form <= Form.SHORT_CODE:
        return Meaning(Role.VALUE, name, asked=True)
    if path.startswith("fields."):
        return Meaning(Role.VALUE if is_number else Role.TEXT, name)
    if any(name in (given, plain_path(given)) for given in paths.time):
        return Meaning(Role.TIME, name, asked=True)
    if not paths.time and fits(dialect.time or f"^{_TIME}$", name):
        # A Shelly whose clock is not set counts from 0.
        return Meaning(Role.LIKELY_TIME if dialect.time else Role.TIME, name)
    if fits(dialect.device, name):
        return Meaning(Role.DEVICE if dialect.shares_topics or not has_topic else Role.QUALIFIER, name)
    if fits(dialect.qualifier, name) and (has_topic or dialect.device):
        return Meaning(Role.QUALIFIER, name)
    if reason := why_no_measurement(name, dialect):
        return Meaning(Role.VALUE, name, left_out=reason) if is_number else Meaning(Role.TEXT, name)
    if form in (Form.EPOCH, Form.DATE) and fits(_LIKELY_TIME, name):
        if not (paths.time or dialect.time or fits(_NOT_NOW, name)):
            return Meaning(Role.LIKELY_TIME, name)
        return Meaning(Role.VALUE, name, left_out=TIMES) if is_number else Meaning(Role.TEXT, name)
    if name == "field":
        return Meaning(Role.FIELD_NAME, name)
    if not is_number and (fits("^_?measurement$", name) or (layout == "envelope" and name == "name")):
        return Meaning(Role.MEASUREMENT, name)
    if not is_number and (name == "value" or (form == Form.GARBLED and not fits(_DEVICE, name))):
        return Meaning(Role.UNREADABLE, name)
    if is_number:
        return Meaning(_number_role(name, form, has_topic), name)
    return Meaning(_text_role(name, form, dialect, has_topic, layout), name)


def names_radio_figure(name: str) -> bool:
    return fits(_RADIO, name)


def why_no_measurement(name: str, dialect: Dialect) -> str | None:
    in_payload = fits(dialect.payload, name)
    if names_radio_figure(name) or (fits(dialect.radio, name) and not in_payload):
        return RADIO
    if fits(dialect.housekeeping, name) or (dialect.payload and not in_payload and name != "topic"):
        return HOUSEKEEPING
    return None


def _number_role(name: str, form: Form, has_topic: bool) -> Role:
    if fits(_DEVICE, name):
        return Role.TAG
    if fits(_IDENTIFIER, name):
        return Role.UNSURE_ID if has_topic else Role.TAG
    if form != Form.QUANTITY and fits(_NESTED_DEVICE, name) and not fits(_RELAY, name):
        return Role.QUALIFIER
    if fits(_OF_A_MESSAGE, name):
        return Role.TEXT
    # Not `Id`, which is a current, unless it is a probe's.
    return Role.UNSURE_ID if fits(r"\.(?:id|ID)$|^DS18.*\.Id$", name) else Role.VALUE


def _text_role(name: str, form: Form, dialect: Dialect, has_topic: bool, layout: str) -> Role:
    if fits(_DEVICE, name) or (not has_topic and fits(_IDENTIFIER, name)):
        return Role.TAG
    changes = fits(_REMARK, name) or fits(dialect.remarks, name) or fits(_OF_A_MESSAGE, name)
    if changes or form in (Form.DATE, Form.ABSENT) or fits(r"\.[0-9]+$", name):
        return Role.TEXT
    names_device = (fits(_NESTED_DEVICE, name) or fits(_NAMING_TEXT, name)) and not fits(_RELAY, name)
    if not has_topic and (not dialect.device or (names_device and not dialect.payload)):
        return Role.TAG
    if name.lower() == "id" and form == Form.TOKEN:
        return Role.UNSURE_ID
    if names_device or (layout == "long" and fits(_QUANTITY_NAME, name)):
        return Role.QUALIFIER
    return Role.UNSURE_ID if fits(r"(?i)\.id$", name) else Role.TEXT
