"""Ends all ranks within a minute when one of them fails, whatever the backend and the launcher.

A rank that waits for a dead peer in NCCL, or for one that never arrives, would wait for half an
hour. So a thread on each rank talks to the others through the store at which they met.
"""

import atexit
import contextlib
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from datetime import timedelta
from typing import NamedTuple

from lightning_fabric.plugins.environments import (
    ClusterEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from torch import distributed

from lightning_oqs.training import cluster

# Seconds without a sign of life, after which a rank counts as dead.
SILENCE = 20
# Seconds that a rank gets to end by itself. This is longer than the wait for W&B.
GRACE = 25


class Meeting(NamedTuple):
    """Where the ranks meet, and which of them this is."""

    address: str
    port: int
    rank: int
    ranks: int

    @classmethod
    def of(cls, place: ClusterEnvironment) -> "Meeting":
        return cls(place.main_address, place.main_port, place.global_rank(), place.world_size())


class Watchdog:
    """One for the process: `start`, and then `stop` or `fail`.

    Attributes:
        status: The exit status, should the process have to be ended by force after `fail`.
    """

    def __init__(self) -> None:
        self.status = 1
        self._thread: threading.Thread | None = None
        self._over, self._exiting = threading.Event(), threading.Event()
        self._fits = 0
        self._in_store: list[threading.Thread] = []

    def start(self, meeting: Meeting) -> None:
        if self._thread is None:
            # A script may catch an error that all ranks raised, and go on to another fit.
            atexit.unregister(self._begin_exit)
            self._fits += 1
            self._meeting, self._over = meeting, threading.Event()
            self._thread = threading.Thread(target=self._watch, daemon=True)
            self._thread.start()

    def stop(self) -> None:
        self._over.set()
        if self._thread is not None:
            self._thread.join(SILENCE)
            self._thread = None

    def fail(self) -> None:
        """Tell the other ranks, and see to it that this process does not hang as it exits."""
        if self._thread is None:
            return
        messenger = threading.Thread(target=self._announce, daemon=True)
        self._in_store = [self._thread, messenger]
        self.stop()
        atexit.register(self._begin_exit)  # This runs before Lightning's handler, which can hang.
        threading.Thread(target=self._end_a_slow_exit, daemon=True).start()
        messenger.start()
        messenger.join(GRACE + 5)

    def _watch(self) -> None:
        over = self._over
        while not _listens(self._meeting):
            if over.wait(0.5):
                return
        with contextlib.suppress(RuntimeError):  # The store is gone with the first rank.
            self._keep_in_touch(self._store(), over)
        if not over.wait(GRACE):
            print("stopped: another rank has ended", file=sys.stderr, flush=True)
            os._exit(1)

    def _keep_in_touch(self, store: distributed.Store, over: threading.Event) -> None:
        """Return when the run is over or a rank has failed. Each rank watches the next one."""
        rank, ranks = self._meeting.rank, self._meeting.ranks
        # Silence is counted in rounds, so that a job which is suspended as a whole survives.
        last, silent_rounds = 0, 0
        while not store.add("failed", int(silent_rounds > SILENCE)):
            store.add(f"alive/{rank}", 1)
            beats = store.add(f"alive/{(rank + 1) % ranks}", 0)
            last, silent_rounds = beats, silent_rounds + 1 if beats == last > 0 else 0
            if over.wait(1):
                return

    def _announce(self) -> None:
        met = distributed.is_initialized()
        with contextlib.suppress(RuntimeError):
            if not met or _listens(self._meeting):
                self._store(as_arrival=not met).add("failed", 1)

    def _store(self, as_arrival: bool = False) -> distributed.Store:
        """A rank that fails before the meeting must still arrive, or nobody would listen to it."""
        address, port, rank, ranks = self._meeting
        store = distributed.TCPStore(
            address,
            port,
            world_size=ranks if as_arrival else None,
            is_master=as_arrival and rank == 0,
            timeout=timedelta(seconds=GRACE),
            wait_for_workers=as_arrival,
            multi_tenant=True,
        )
        # torchrun keeps its store when it starts the ranks again.
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        return distributed.PrefixStore(f"lightning-oqs/{attempt}/{self._fits}", store)

    def _begin_exit(self) -> None:
        """A thread that came back from torch while Python shuts down would abort the process."""
        self._exiting.set()
        for thread in filter(threading.Thread.is_alive, self._in_store):
            thread.join()

    def _end_a_slow_exit(self) -> None:
        self._exiting.wait()
        time.sleep(SILENCE)
        os._exit(self.status)


WATCHDOG = Watchdog()


@contextlib.contextmanager
def watching_slurm_tasks() -> Iterator[None]:
    """Cover the time before the ranks have met. Other launchers see to that themselves."""
    if cluster.is_slurm_task() and not TorchElasticEnvironment.detect():
        with contextlib.suppress(RuntimeError):  # Each rank's trainer will refuse such a job.
            if (meeting := Meeting.of(SLURMEnvironment())).ranks > 1:
                WATCHDOG.start(meeting)
    try:
        yield
    except SystemExit:
        raise
    except BaseException:
        WATCHDOG.fail()
        raise
    finally:
        WATCHDOG.stop()


def end_with_parent() -> None:
    """Lightning's first rank starts the others, and may be killed before they have met."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if int(os.environ.get("LOCAL_RANK", "0")):
        threading.Thread(target=watch, daemon=True).start()


def _listens(meeting: Meeting) -> bool:
    with contextlib.suppress(OSError), socket.create_connection(meeting[:2], timeout=5):
        return True
    return False
