"""Every table of speed and of control, as Markdown: python -m benchmarks [PART ...]

Each part has a process to itself, so that its memory is its own and its failure hides no other.
`python -m benchmarks.PART` runs one alone, with its own options.
"""

import argparse
import os
import subprocess
import sys
import time

from voltpursuit.agent.processes.children import ONE_THREAD

from .tables import heading, row

PARTS = ("speed", "hard", "scaling", "breakdown", "loop", "control")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default {', '.join(PARTS)}")
    environment, ended = os.environ | dict.fromkeys(ONE_THREAD, "1"), []
    for part in parser.parse_args().parts or PARTS:
        print(f"\n## benchmarks.{part}", flush=True)
        began, command = time.monotonic(), [sys.executable, "-m", f"benchmarks.{part}"]
        code = subprocess.run(command, env=environment, check=False).returncode
        ended.append((part, round(time.monotonic() - began), code))
    heading("## The parts", "Part | Seconds | Result")
    for part, seconds, code in ended:
        row(part, seconds, f"FAILED with code {code}" if code else "ran")
    raise SystemExit(any(code for *_, code in ended))


if __name__ == "__main__":
    main()
