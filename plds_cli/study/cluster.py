"""Workers on a Dask cluster."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.study.workers import Parallel, run_one

CONNECT_SECONDS = 20


class Cluster(Parallel):
    """Dask itself reruns the tasks of a worker that dies."""

    def __init__(self, address: str, threads: int | None, stack: ExitStack) -> None:
        super().__init__(threads or 1)
        try:
            from distributed import Client, KilledWorker
        except ImportError:
            raise PldsError("--scheduler needs Dask. Install plds with its 'cluster' extra.") from None
        where = {"scheduler_file": address} if os.path.isfile(address) else {"address": address}
        try:
            self.client = stack.enter_context(Client(**where, timeout=CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise PldsError(
                f"No Dask scheduler answers at {address} ({error}). Check the address, or use --jobs."
            ) from error
        self.lost = (KilledWorker,)
        if not self.client.nthreads():
            log.info(f"Waiting for workers to join {address}.")

    def width(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def submit(self, function: Callable[[Any], Any], item: Any) -> Any:
        return self.client.submit(run_one, function, item, self.threads, pure=False)
