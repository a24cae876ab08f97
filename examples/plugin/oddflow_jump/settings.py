"""The settings. `oddflow check` imports this file, so it imports nothing heavy."""

from oddflow.node.settings import Field, Settings
from oddflow.records.kinds import Kind
from oddflow.specs.detector import DetectorSettings


class JumpSettings(Settings):
    """Gives each series' change since its last reading."""

    type_name = "jump"
    implementation = "oddflow_jump.node:Jump"
    role = "shard"
    takes = frozenset({Kind.READING})
    gives = Kind.READING
    example = {"absolute": True}

    absolute: bool = Field(False, description="Give the size of the change, without its sign.")


class JumpDetectorSettings(DetectorSettings):
    """Flags a reading that is far from the one before."""

    type_name = "detect.jump"
    implementation = "oddflow_jump.detector:JumpDetector"
    example = {"largest": 3}

    largest: float = Field(gt=0, description="The largest change that is normal.")
