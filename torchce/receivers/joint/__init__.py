"""The joint receiver: Newtonised OMP over both directions and the delay."""
