"""Where a running flow leaves its address for `oddflow status`."""

import hashlib
import os
import tempfile
from pathlib import Path

from oddflow.flows.model import Flow


def address_file(flow: Flow) -> Path:
    if flow.state and "://" not in flow.state:
        return Path(flow.state, "address")
    digest = hashlib.sha256(f"{flow.folder.resolve()}/{flow.name}".encode()).hexdigest()[:16]
    return Path(tempfile.gettempdir(), f"oddflow-{os.getuid()}-{digest}.address")
