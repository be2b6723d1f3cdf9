"""Channels: path parameters, dense arrays, random draws and files."""
