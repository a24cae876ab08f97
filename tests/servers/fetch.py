"""Unpack Debian's server packages into `.servers/`: `python -m tests.servers.fetch`.

Nothing is installed and no service starts, so root is not needed. apt keeps its lists in a temporary folder.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2] / ".servers"
PACKAGES = {
    "influxd": "influxdb",
    "mosquitto": "mosquitto",
    "prometheus-alertmanager": "prometheus-alertmanager",
    "victoria-metrics": "victoria-metrics",
}


def find(program):
    """The path of a server program, on PATH or unpacked, or None."""
    folders = [os.environ.get("PATH", ""), *map(str, sorted(ROOT.glob("*/usr/*bin")))]
    return shutil.which(program, path=os.pathsep.join(folders))


def environment():
    """The variables with which an unpacked program finds its libraries."""
    folders = sorted({str(library.parent) for library in ROOT.glob("*/**/lib*.so.*")})
    inherited = os.environ.get("LD_LIBRARY_PATH")
    return os.environ | {"LD_LIBRARY_PATH": os.pathsep.join(folders + ([inherited] if inherited else []))}


def _run(*command, cwd=None):
    english = os.environ | {"LC_ALL": "C"}
    return subprocess.run(
        command, cwd=cwd, env=english, check=True, capture_output=True, text=True, timeout=600
    ).stdout


def _private_apt(folder):
    """An apt-get command line with fresh lists of its own."""
    (folder / "lists/partial").mkdir(parents=True)
    apt = ["apt-get", "-o", f"Dir::State::Lists={folder / 'lists'}", "-o", f"Dir::Cache={folder}"]
    apt += ["-o", "Debug::NoLocking=1", "-o", "Acquire::Retries=3"]
    _run(*apt, "update")
    return apt


def _unpack(apt, package, folder):
    plan = _run(*apt, "--simulate", "--no-install-recommends", "install", package)
    libraries = re.findall(r"^Inst (lib\S+)", plan, re.MULTILINE)
    folder.mkdir()
    _run(*apt, "download", package, *libraries, cwd=folder)
    for archive in folder.glob("*.deb"):
        _run("dpkg", "-x", archive, folder / "tree")
    # In one step, so that an interrupted run leaves no half of a server.
    shutil.rmtree(ROOT / package, ignore_errors=True)
    (folder / "tree").rename(ROOT / package)


def _complain(packages, error):
    cause = (getattr(error, "stderr", None) or str(error)).strip()
    print(
        f"\n*** Cannot get {', '.join(packages)}: {cause}\n"
        "*** Tests that need a missing server are skipped, and fail under CI=true. Put it on PATH to run them.\n",
        file=sys.stderr,
    )


def main():
    wanted = [package for program, package in PACKAGES.items() if not find(program)]
    if not wanted:
        return
    print(f"Unpacking {', '.join(wanted)} into {ROOT}", flush=True)
    ROOT.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=ROOT, prefix=".download-") as scratch:
        try:
            apt = _private_apt(Path(scratch))
        except (OSError, subprocess.SubprocessError) as error:
            _complain(wanted, error)
            return
        for package in wanted:
            try:
                _unpack(apt, package, Path(scratch) / package)
            except (OSError, subprocess.SubprocessError) as error:
                _complain([package], error)


if __name__ == "__main__":
    main()
