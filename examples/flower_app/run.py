"""`flwr run .` with ten simulated nodes, with Flower's telemetry off and its SuperLink stopped afterwards."""

import sys
from pathlib import Path

from robustagg.experiments import run_offline

# `flwr run` exits with 0 even if the run fails, so its status is looked up.
SCRIPT = """
flwr run . --stream --federation-config "num-supernodes=10 client-resources-num-cpus=1" "$@" &&
flwr list --format json | grep -q finished:completed
"""

if __name__ == "__main__":
    # The second "sh" is the script's $0, and this program's own arguments become its "$@".
    command = ["sh", "-c", SCRIPT, "sh", *sys.argv[1:]]
    try:
        status = run_offline(command, cwd=Path(__file__).parent)
    except KeyboardInterrupt:
        status = 130
    sys.exit(status)
