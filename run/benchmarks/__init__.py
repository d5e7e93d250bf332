"""Speed and memory, each beside its peers in the same run. Launch with `run/benchmark`."""
