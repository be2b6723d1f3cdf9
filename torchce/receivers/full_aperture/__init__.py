"""The receiver that knows its combiner: detection on a grid, then refinement off it."""
