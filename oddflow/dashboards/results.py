"""Where a flow's results are, which is all that dashboards need to know of it."""

from dataclasses import dataclass

from oddflow.connectors.influxdb.layout import HEALTH, LAYOUTS, quoted
from oddflow.errors import InputError
from oddflow.flows.model import Flow
from oddflow.records.kinds import Kind
from oddflow.specs.grafana import dashboard_uid
from oddflow.specs.influxdb import InfluxIn, InfluxOut
from oddflow.specs.peers import PeerSettings


@dataclass(frozen=True)
class Results:
    """Without a flow: those of any flow, in the bucket that Grafana's environment names."""

    flow: str | None = None
    # By bucket: a flow may keep verdicts apart from incidents, for a shorter time.
    sinks: tuple[tuple[InfluxOut, frozenset[Kind]], ...] = ()
    # The sensors' own tags, to filter by.
    tags: tuple[str, ...] = ()
    # The name of the `detect.peers` node.
    peers: str | None = "peers"

    @classmethod
    def of(cls, flow: Flow) -> "Results":
        sinks = []
        tags: list[str] = []
        for node in flow.nodes.values():
            if isinstance(node.settings, InfluxOut):
                kinds = (flow.nodes[name].settings.gives for name in flow.inputs(node.name))
                sinks.append((node.settings, frozenset(filter(None, kinds))))
            elif isinstance(node.settings, InfluxIn) and len(node.settings.sensor or ()) > 1:
                tags += node.settings.sensor or ()
        if not sinks:
            raise InputError(
                f"the flow '{flow.name}' has no influxdb.out node, whose results the dashboards show"
            )
        peers = next(
            (name for name, node in flow.nodes.items() if isinstance(node.settings, PeerSettings)), None
        )
        return cls(flow.name, tuple(sinks), tuple(dict.fromkeys(tags)), peers)

    def sink(self, kind: Kind) -> InfluxOut | None:
        """The node that stores this kind, or else the first."""
        holders = [sink for sink, kinds in self.sinks if kind in kinds] or [sink for sink, _ in self.sinks]
        return holders[0] if holders else None

    def with_policies(self, query: str) -> str:
        """A data source names only the database of a bucket `database/policy`, so queries name the policy."""
        kinds = {layout.measurement: kind for kind, layout in LAYOUTS.items()} | {HEALTH: Kind.INCIDENT}
        for measurement, kind in kinds.items():
            if (sink := self.sink(kind)) and (policy := sink.bucket.partition("/")[2]):
                query = query.replace(f'FROM "{measurement}"', f'FROM {quoted(policy)}."{measurement}"')
        return query

    def uid(self, what: str) -> str:
        return dashboard_uid(self.flow, what)
