"""TensorBoard's event files, written by the caller's own thread.

PyTorch's `SummaryWriter` does not serve, for two reasons. It writes from a background thread, so a
kill loses what is still queued, and a full disk ends in a traceback that names no file. And it
names its files by the clock, whereas a resumed run must write one that TensorBoard reads first.
"""

import io
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EventFile:
    """A new file in a run's `folder`. TensorBoard reads a run's files in the order of their names.

    Args:
        folder: The folder of the TensorBoard run.
        name: The end of the file's name; the time by default.
    """

    def __init__(self, folder: Path, name: str | None = None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / f"events.out.tfevents.{name or f'{time.time():.6f}.{os.getpid()}'}"
        self.path.unlink(missing_ok=True)
        self._write(file_version="brain.Event:2")

    def restart(self, step: int) -> None:
        """Hides what the run's earlier files hold from `step` on."""
        self._write(step=step, session_log=SessionLog(status=SessionLog.START))

    def scalar(self, tag: str, value: Any, step: int) -> None:
        """Writes one point of a curve."""
        self.summary(Summary(value=[Summary.Value(tag=tag, simple_value=float(value))]), step)

    def figure(self, tag: str, figure: "Figure", step: int) -> None:
        """Writes a figure as an image."""
        png = io.BytesIO()
        figure.savefig(png, format="png")
        width, height = figure.canvas.get_width_height()
        image = Summary.Image(width=width, height=height, encoded_image_string=png.getvalue())
        self.summary(Summary(value=[Summary.Value(tag=tag, image=image)]), step)

    def summary(self, summary: Any, step: int = 0) -> None:
        """Writes any `Summary`."""
        self._write(step=step, summary=summary)

    def _write(self, **content: Any) -> None:
        event = Event(wall_time=time.time(), **content)
        try:
            with self.path.open("ab") as stream:
                RecordWriter(stream).write(event.SerializeToString())
        except OSError as error:
            raise type(error)(error.errno, error.strerror, str(self.path)) from None
