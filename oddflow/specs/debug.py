"""The node that shows records in the log."""

from oddflow.node.settings import Field, Settings
from oddflow.records.kinds import Kind


class DebugOut(Settings):
    """Writes records of any kind to the log as JSON, to show what a wire carries."""

    type_name = "debug.out"
    implementation = "oddflow.connectors.debug:DebugSink"
    role = "sink"
    takes = frozenset(Kind)
    keeps_state = frozenset({"limit", "only_outliers"})

    limit: int = Field(20, ge=1, le=10_000, description="The most records in a second. The rest are counted.")
    only_outliers: bool = Field(
        False, description="Of verdicts show only outliers, and of predictions only warnings."
    )
