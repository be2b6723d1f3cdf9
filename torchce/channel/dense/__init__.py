"""Channels that come as arrays: their layouts, and checks of them."""
