"""The capacity model behind `perf/capacity`. `docs/capacity.md` gives the method."""
