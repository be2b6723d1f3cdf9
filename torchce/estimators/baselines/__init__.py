"""The compressed-sensing baselines, OMP and SW-OMP (Section VI)."""
