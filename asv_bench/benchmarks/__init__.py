"""The asv suite. `docs/performance.md` has the commands."""
