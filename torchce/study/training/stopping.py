"""Ending a run at a signal, at once.

Every file is written whole or not at all, so there is nothing to finish. Lightning's handler of
SIGTERM waits for the other processes instead, for ever if they are in another exchange or gone.
"""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch import Callback, LightningModule, Trainer

from torchce.study.runs.cluster import under_submitit

# At a preemption, submitit's request for a requeue follows SIGTERM. A cancelled job gets none.
_REQUEUE_WAIT_S = 5


@contextmanager
def stoppable(trainer: Trainer, advice: str) -> Iterator[None]:
    """Ends the run with `advice` at Ctrl-C or SIGTERM, the latter with exit status 143."""

    def say_stopped() -> None:
        if trainer.is_global_zero:
            print(f"stopped; {advice}", file=sys.stderr, flush=True)

    def watch() -> None:
        while received := reader.recv(64):
            if signal.SIGTERM in received:
                if under_submitit() and left.wait(_REQUEUE_WAIT_S):
                    return
                try:
                    if launcher := trainer.strategy.launcher:
                        launcher.kill(signal.SIGTERM)
                    say_stopped()
                finally:
                    os._exit(128 + signal.SIGTERM)

    if threading.current_thread() is not threading.main_thread():
        yield  # Signals are the main thread's.
        return
    # Python calls a handler only once the main thread runs again, which may be waiting for another
    # process. But it writes the signal's number to this socket straight away.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    left = threading.Event()
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    earlier_socket = signal.set_wakeup_fd(writer.fileno())
    earlier_handler = signal.signal(signal.SIGTERM, _wait_for_the_end)
    try:
        yield
    except KeyboardInterrupt:
        say_stopped()
        raise SystemExit(128 + signal.SIGINT) from None
    finally:
        signal.signal(signal.SIGTERM, earlier_handler)
        signal.set_wakeup_fd(earlier_socket)
        left.set()
        writer.close()
        watcher.join()
        reader.close()


class KeepStoppable(Callback):
    """Takes SIGTERM back from Lightning, which installs its handler just before training."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, _wait_for_the_end)


def _wait_for_the_end(*_: object) -> None:
    """Holds the main thread, lest it report the other processes' end as an error."""
    threading.Event().wait(10)
