"""`python -m benchmarks [NAME... | all]`: runs benchmarks one after another, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

HEADLINE = ["scoreboard", "accuracy", "signals", "incidents", "detector_speed", "throughput"]


def available() -> list[str]:
    modules = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    return [module.stem for module in modules if '__name__ == "__main__"' in module.read_text()]


def main() -> None:
    names = available() if sys.argv[1:] == ["all"] else sys.argv[1:] or HEADLINE
    if unknown := set(names) - set(available()):
        sys.exit(f"no benchmark {', '.join(sorted(unknown))}; there are: all, {', '.join(available())}")
    failed = []
    for name in names:
        print(f"\n## {name}\n", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


main()
