"""What the hardware does: phase shifters, combiners, precoders, pilots, the air, feedback."""
