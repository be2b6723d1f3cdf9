"""Reference schemes that are fitted or trained, written on public names only."""
