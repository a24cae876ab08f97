"""Compiles the kernels of `incidents` on a second core, while the first run after installing compiles its detector."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def in_background() -> Iterator[None]:
    """If this fails or is cut short, the run compiles those kernels itself."""
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet
    ) as process:
        try:
            yield
        finally:
            process.kill()


def compile_incidents() -> None:
    import polars as pl

    from oddflow.node import harness
    from oddflow.records import frames
    from oddflow.records.kinds import Kind
    from oddflow.specs.incidents import IncidentSettings

    verdicts = pl.concat([frames.empty(Kind.VERDICT), harness.series([0.0, 1.0])], how="diagonal")
    harness.run(IncidentSettings(), verdicts.with_columns(outlier=True, score=2.0))


if __name__ == "__main__":
    compile_incidents()
