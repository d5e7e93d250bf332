"""The chain, its disorder and its basis."""
