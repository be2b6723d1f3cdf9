"""Schemes, which say who sends what and when; their checkpoints and export."""
