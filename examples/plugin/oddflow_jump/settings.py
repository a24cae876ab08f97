"""The settings. `oddflow check` imports this file, so it imports nothing heavy."""

from oddflow.node.settings import Field, Settings
from oddflow.records.kinds import Kind


class JumpSettings(Settings):
    """Gives each series' change since its last reading."""

    type_name = "jump"
    implementation = "oddflow_jump.node:Jump"
    role = "shard"
    takes = frozenset({Kind.READING})
    gives = Kind.READING

    absolute: bool = Field(False, description="Give the size of the change, without its sign.")
