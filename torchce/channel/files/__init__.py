"""Channel files: a reader for each format, and the geometry that turns rays into `Paths`."""

from torchce.channel.files.load import load_paths, read_links
from torchce.channel.files.report import Report

__all__ = ["Report", "load_paths", "read_links"]
