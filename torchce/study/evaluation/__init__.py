"""The parts of the evaluation command."""
