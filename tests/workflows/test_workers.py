import subprocess
import sys
import time

import psutil
import pytest

from plds_cli.errors import PldsError
from plds_cli.inputs import limits
from plds_cli.options.commands import BatchOptions
from plds_cli.study import cluster
from plds_cli.study.workers import start_workers
from tests.support import refused

BUSY = """
import os, time
from contextlib import ExitStack
from plds_cli.study.workers import Processes
def work(_):
    print(os.getpid(), flush=True)
    time.sleep(600)
list(Processes(2, 1, ExitStack()).map(work, range(2)))
"""


def test_workers_leave_with_their_parent():
    with subprocess.Popen([sys.executable, "-c", BUSY], stdout=subprocess.PIPE) as parent:
        workers = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
        parent.kill()
        _, alive = psutil.wait_procs(workers, timeout=5)
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)


def test_workers_share_one_limit(monkeypatch):
    used = psutil.Process().memory_info().rss
    monkeypatch.setattr(limits, "_cgroup_limits", lambda: [used + 10**8])
    monkeypatch.setattr(limits, "_sharing", {"workers": 1})
    limits.check_memory("A scan", 6e7)
    limits.share_memory(2)
    with pytest.raises(PldsError, match="fewer --jobs"):
        limits.check_memory("A scan", 6e7)


def test_a_scheduler_file_that_never_comes(scene, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    refused("batch scan.nii.gz -d 2 -o out --scheduler later.json", says="did not appear")


def test_a_scheduler_that_stops(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 2)
    with (
        LocalCluster(
            n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
        ) as local,
        start_workers(BatchOptions(scheduler=local.scheduler_address), 9) as workers,
    ):
        results = workers.map(time.sleep, [0.3] * 20)
        next(results)
        local.close()
        with pytest.raises(PldsError, match="stopped"):
            list(results)
