"""Multi-dimensional unitary ESPRIT (Section IV, Algorithm 2), a file for each step."""
