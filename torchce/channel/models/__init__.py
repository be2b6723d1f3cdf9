"""Statistical models of the channel: random links, and covariances fitted to examples."""
