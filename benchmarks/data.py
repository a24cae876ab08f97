"""Where the public corpora are."""

import os
from pathlib import Path


def data_dir() -> Path:
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("ODDFLOW_DATA", default))
