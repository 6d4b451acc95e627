"""How benchmark.py measures a command, a function or a peer."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.threads import use_threads

PLDS, PEERS = [sys.executable, "-m", "plds_cli"], [sys.executable, str(Path(__file__).with_name("peers.py").absolute())]
# A small launcher measures the command, because a child inherits the peak memory of the process that starts it.
LAUNCHER = """
import contextlib, psutil, resource, subprocess, sys, threading, time
def watch():
    global together
    while True:
        time.sleep(0.25)
        with contextlib.suppress(psutil.Error):
            together = max(together, sum(each.memory_info().rss for each in psutil.Process().children(True)))
together = 0
threading.Thread(target=watch, daemon=True).start()
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, max(together, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024) / 1e6)
"""
CLOCKS = """
import importlib, json, sys, time
from plds_cli.commands.main import main
parts = json.loads(sys.argv[1])
spent = [0.0] * len(parts)
def clocked(k, function):
    def run(*arguments, **named):
        start, result = time.perf_counter(), function(*arguments, **named)
        spent[k] += time.perf_counter() - start
        return result
    return run
for k, part in enumerate(parts):
    for place, name in (each.split(":") for each in part):
        module = importlib.import_module("plds_cli." + place)
        setattr(module, name, clocked(k, getattr(module, name)))
status = main(sys.argv[2:], standalone_mode=False)
print(json.dumps(spent))
sys.exit(status)
"""


def limited(threads: int) -> dict[str, str]:
    return os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))


def command(words: list[str], threads: int, repeats: int = 1) -> Array:
    """The median seconds and peak megabytes, of all its processes together."""
    runs = [
        subprocess.check_output([sys.executable, "-c", LAUNCHER, *words], env=limited(threads)) for _ in range(repeats)
    ]
    return np.median([[float(word) for word in run.split()] for run in runs], axis=0)


def at_its_best(words: list[str], cores: int) -> Array:
    """The cost of a peer whose last argument is its jobs, with the cores given to threads or to jobs, as is faster."""
    costs = {jobs: command([*words, str(jobs)], cores // jobs) for jobs in sorted({1, cores})}
    print("  the peer: " + ", ".join(f"{cost[0]:.1f} s with {jobs} job(s)" for jobs, cost in costs.items()))
    return min(costs.values(), key=lambda cost: cost[0])


def ours(line: str, threads: int, repeats: int = 1) -> Array:
    """As a user runs it, with the threads of BLAS left to plds."""
    return command(["env", "-u", "OPENBLAS_NUM_THREADS", *PLDS, *line.split(), "-q", "--overwrite"], threads, repeats)


def time_inside(line: str, parts: list[list[str]], threads: int) -> list[float]:
    """The seconds of one fresh command, and then those in each part, which is a list of `module:function`."""
    words = [sys.executable, "-c", CLOCKS, json.dumps(parts), *line.split(), "-q", "--overwrite"]
    start, output = time.perf_counter(), subprocess.check_output(words, env=limited(threads))
    return [time.perf_counter() - start, *json.loads(output.splitlines()[-1])]


def timed(function: Callable[[], Any], threads: int) -> tuple[float, Any]:
    """The best of up to five runs, within about five seconds."""
    times: list[float] = []
    with use_threads(threads):
        while len(times) < 5 and sum(times) < 5:
            start, result = time.perf_counter(), function()
            times.append(time.perf_counter() - start)
    return min(times), result


def race(words: list[str], seconds: float, target: float, cores: int, has_jobs: bool = False) -> None:
    """Time a peer on all the cores and on one thread, and if it `has_jobs`, with a job a core. The fastest counts.

    A run is stopped once it has taken `target` times our `seconds`, or the best so far, and ten more for its imports.
    """
    best, said = target * seconds, f"not finished (over {target}×)"
    for jobs, threads in dict.fromkeys([(cores if has_jobs else 1, 1), (1, cores), (1, 1)]):
        try:
            output = subprocess.check_output(words + [str(jobs)] * has_jobs, env=limited(threads), timeout=best + 10)
        except subprocess.TimeoutExpired:
            continue
        except subprocess.CalledProcessError as error:
            print(f"  {words[2]} failed with status {error.returncode}, with {jobs} job(s) of {threads} thread(s)")
            continue
        theirs, loglik = map(float, output.split()[-2:])
        if theirs < best:
            best, setting = theirs, f"{jobs} job(s) of {threads} thread(s)"
            said = f"{theirs:.1f} s ({theirs / seconds:.0f}×) with {setting}, log-likelihood {loglik:.0f}"
    print(f"  {words[2]} {said}")
