"""Settings of the detector that judges a series by its neighbours."""

from typing import Literal

from oddflow.node.settings import Duration, Field, Names
from oddflow.specs.detector import DetectorSettings


class PeerSettings(DetectorSettings):
    """Compares each series with its neighbours, and finds those that drift, sit too high or low, or lose gain.

    It gives one verdict per series and bucket of time. Wired to `incidents` beside another detector, it also
    tells which of that detector's excursions the neighbours share.
    """

    type_name = "detect.peers"
    implementation = "oddflow.methods.peers.buckets:Summariser"
    grouper = "oddflow.methods.peers.groups:GroupJudge"
    example = {"every": "10m"}

    group: Names = Field(
        [],
        description="Tags whose values make a group, such as `site`. By default a group is all sensors with that"
        " field. A group needs three members.",
    )
    members: Literal["sensors", "fields"] = Field(
        "sensors",
        description="`fields` compares the fields of each sensor with each other, as for a file that has a column"
        " per device.",
    )
    alike: bool = Field(
        False,
        description="Members should read the same, so that one that was bad from its first day is found."
        " Otherwise each learns its own offset and gain.",
    )
    every: Duration = Field(
        "1h",
        gt=0,
        description="The length of a bucket; most members should report in each. Learning takes 72 buckets,"
        " and finding a fault at least 16.",
    )
    signal: Literal["auto", "gauge", "counter", "angle"] = Field(
        "auto",
        description="Counters are compared by their increase per hour, and angles, in degrees, round the circle."
        " `auto` tells them from each group's values.",
    )

    def summary_interval(self) -> int:
        return self.every
