"""What is known of the messages of common devices and networks.

Each pattern is searched for in a member's path. `@` stands for the start of a key, so that a message is also
recognised inside a wrapper such as `{"topic": ..., "payload": ...}`.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True)
class Dialect:
    name: str
    signs: tuple[str, ...]
    """A message is of this dialect if each of these fits one of its members."""
    device: str = ""
    """The members that identify the device. Where there are such, other text does not."""
    qualifier: str = ""
    """Members that tell two devices with one id apart."""
    shares_topics: bool = False
    """Whether many devices commonly publish on one topic."""
    time: str = ""
    payload: str = ""
    """If given, only these members are measurements."""
    radio: str = ""
    housekeeping: str = ""
    remarks: str = ""
    """Text that changes while the device stays the same."""


GENERIC = Dialect("JSON", ())
_SHELLY_HOUSEKEEPING = (
    r"@(?:sys|wifi|wifi_sta|eth|mqtt|cloud|ws|ble|knx|matter|update|events|errors|flags|by_minute|counts)(?:\.|$)"
    r"|_ts$|@(?:has_)?timer(?:_\w+)?$|@(?:transition|user_calibrated_phase)\b|:\d+\.id$"
)
DIALECTS = (
    Dialect(
        "The Things Stack",
        (r"@end_device_ids\.device_id$",),
        device=r"@end_device_ids\.device_id$",
        qualifier=r"@end_device_ids\.application_ids\.application_id$",
        shares_topics=True,
        time=r"^(?:(?:result|data|payload)\.)?received_at$",
        payload=r"@uplink_message\.decoded_payload\.(?!bytes\.)",
        radio=r"@uplink_message\.",
    ),
    Dialect(
        "ChirpStack",
        (r"@deviceInfo\.devEui$",),
        device=r"@deviceInfo\.devEui$",
        shares_topics=True,
        time=r"^(?:payload\.)?time$",
        payload=r"@object\.",
        radio=r"@(?:[rt]xInfo\.|dr$|adr$)",
    ),
    Dialect(
        "rtl_433",
        (
            r"@model$",
            r"@(?:id|channel)$",
            r"@(?:mic|mod|battery_ok|temperature_(?:\d_)?[CF]|rain_(?:mm|in)|wind_avg_\w+|pressure_(?:[hk]Pa|PSI))$",
        ),
        # `mic` and `mod` identify nothing, but stored keys have them.
        device=r"@(?:id|channel|model|type|subtype|mic|mod)$",
        shares_topics=True,
        radio=r"@(?:freq[12]?|noise|protocol|counter|repeat|msg_?num)$",
        housekeeping=r"@(?:status|flags?|unknown\w*|(?:message|msg)_type|button|test|new_?battery|startup"
        r"|transmit|checksum|crc|exception|raw\w*|firmware|rows|codes|num_rows|len)(?:\.|$)",
    ),
    Dialect(
        "Shelly",
        (r"@src$", r"@method$", r"@params\.ts$"),
        device=r"@src$",
        time=r"@params\.ts$",
        housekeeping=_SHELLY_HOUSEKEEPING,
    ),
    Dialect(
        "Shelly",
        (r"@wifi_sta\.connected$",),
        device=r"@mac$",
        time=r"@unixtime$",
        housekeeping=_SHELLY_HOUSEKEEPING
        + r"|@(?:serial|uptime|has_update|cfg_changed_cnt|(?:ram|fs)_\w+|is_valid|timestamp|time|connect_retries"
        r"|sensor_error|event_cnt|last_sequence)$|@(?:actions_stats|counters)\.",
    ),
    Dialect(
        "Shelly",
        (r"@(?:apower|aenergy\.total|a_act_power|aprt_power|a_total_act_energy|has_timer)$",),
        housekeeping=_SHELLY_HOUSEKEEPING,
        remarks=r"@(?:source|tag|calibration|last_direction)$",
    ),
    Dialect(
        "Tasmota",
        (r"@(?:UptimeSec$|ZbReceived\.|Status(?:PRM|FWR|LOG|MEM|NET|MQT|TIM)?\.(?:Module|Uptime|Version)$)",),
        housekeeping=r"@(?:UptimeSec|Heap|Sleep|LoadAvg|MqttCount|Endpoint|Device)$"
        r"|@(?:Wifi|Berry|Status(?:PRM|FWR|LOG|MEM|NET|MQT|TIM)?)\.",
        remarks=r"@(?:Uptime|SleepMode|Color|HSBColor)$|@ZbReceived\.",
    ),
    Dialect(
        "Zigbee2MQTT",
        (r"@linkquality$",),
        qualifier=r"@device\.ieeeAddr$",
        housekeeping=r"@(?:update\.|device\.(?!(?:friendlyName|ieeeAddr|id|name)$))"
        r"|@(?:update_available|elapsed|power_outage_count|trigger_count)$|_(?:calibration|precision)$",
        remarks=r"@(?:action\w*|click|preset|air_quality|\w*(?:behavior|memory|level|sensitivity|lock|type))$",
    ),
)

# Topics on which these systems talk about themselves.
HOUSEKEEPING_TOPICS = (
    r"^(?:zigbee2mqtt/(?:bridge/.*|.*/(?:availability|[gs]et(?:/.*)?))|homeassistant/(?:.*/config|status)"
    r"|tasmota/discovery/.*|cmnd/.*|tele/.*/(?:LWT|INFO\d)|v3/[^/]*/devices/[^/]*/(?:join|down/.*)"
    r"|rtl_433/(?:[^/]*/)?(?:states|availability)|shelly[^/]*/(?:online|rpc|announce|command.*"
    r"|status/(?:sys|wifi|eth|mqtt|cloud|ws|ble))|shellies/(?:.*/)?(?:online|announce|command))$"
)


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern.replace("@", r"(?<![^.])"))


def fits(pattern: str, path: str) -> bool:
    """An empty pattern fits nothing."""
    return bool(pattern) and _compiled(pattern).search(path) is not None


def possible(paths: Iterable[str]) -> dict[int, list[list[str]]]:
    """The dialects, by index, whose signs are all among these paths, with the paths that fit each sign."""
    any_sign = "|".join(sign for dialect in DIALECTS for sign in dialect.signs)
    telling = [path for path in paths if fits(any_sign, path)]
    found = {
        index: [[path for path in telling if fits(sign, path)] for sign in dialect.signs]
        for index, dialect in enumerate(DIALECTS)
    }
    return {index: signs for index, signs in found.items() if all(signs)}
