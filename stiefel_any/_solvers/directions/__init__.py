"""Which step to try next."""
