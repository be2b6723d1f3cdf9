"""The commands' config keys, and the channels, schemes and seeds that they describe."""
