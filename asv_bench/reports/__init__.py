"""The measurements quoted in the documentation: `python -m asv_bench.reports NAME`."""
