"""The GPU path: the only place that imports cupy, kvikio and nvcomp."""
