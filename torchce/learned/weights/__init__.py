"""The trained weights that `pretrained` reads: one checkpoint for each name."""
