"""Algorithms that estimate parameters from received samples, whether simulated or recorded."""
