"""How good an estimate is, and what it costs."""
