"""`oddflow grafana`."""

from pathlib import Path
from typing import Annotated

import typer

from oddflow.errors import InputError


def grafana(
    flow: Annotated[
        Path | None, typer.Argument(help="The flow file. Without one, the dashboards offer every flow.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write the files; by default ./grafana.")
    ] = None,
    push: Annotated[
        bool,
        typer.Option("--push", help="Send the dashboards to the Grafana of the flow's grafana.annotations."),
    ] = False,
) -> None:
    """Write Grafana dashboards, an alert rule and provisioning files for a flow's results."""
    from oddflow.dashboards.provisioning import files
    from oddflow.dashboards.results import Results
    from oddflow.flows.loader import load_flow
    from oddflow.specs.grafana import GrafanaAnnotations

    loaded = load_flow(flow) if flow else None
    results = Results.of(loaded) if loaded else Results()
    if push:
        from oddflow.dashboards.push import push as push_dashboards

        nodes = loaded.nodes.values() if loaded else ()
        targets = [node.settings for node in nodes if isinstance(node.settings, GrafanaAnnotations)]
        if not targets:
            raise InputError("--push needs a flow with a grafana.annotations node, for its `url` and `token`")
        print(*push_dashboards(results, targets[0]), sep="\n")
    if out or not push:
        _write(files(results), out or Path("grafana"))


def _write(texts: dict[str, str], folder: Path) -> None:
    for name, text in texts.items():
        path = folder / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        print(path)
