"""Channel files: a reader for each format, and the geometry that turns rays into `Paths`."""

from torchce.channel.files.load import load_paths, read_links
from torchce.channel.files.report import Report
from torchce.channel.files.saved import save_paths

__all__ = ["Report", "load_paths", "read_links", "save_paths"]
