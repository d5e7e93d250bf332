"""Where vectors live and kernels run. A device makes its own blocks, waves and basis."""
