"""Running one job in a process of its own, so that its threads and its peak memory are its own."""

import importlib
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

from ase import Atoms

from bench import geometries

Figures = dict[str, Any]


def timed(job: Callable[[Atoms], None], atoms: Atoms) -> Figures:
    """Wall time and peak resident memory, after a run on water has loaded the libraries and compiled code."""
    job(geometries.water())
    start = time.perf_counter()
    job(atoms)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": seconds, "gigabytes": peak / 1e9}


def ours(name: str) -> Figures:
    return _run("bench.jobs", name, {})


def peer(name: str) -> Figures:
    return _run("bench.peer_jobs", name, {"OPENBLAS_NUM_THREADS": "1"})


def _run(module: str, name: str, environment: dict[str, str]) -> Figures:
    print(f"running {module}: {name}", file=sys.stderr, flush=True)
    command = [sys.executable, "-m", "bench.measure", module, name]
    output = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


if __name__ == "__main__":
    print(json.dumps(importlib.import_module(sys.argv[1]).JOBS[sys.argv[2]]()))
