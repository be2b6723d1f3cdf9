"""Samples in, parameters out. A receiver never sees the channel, so it also runs on recordings."""
