"""Hydra configs, installed as `torchce.conf`."""
