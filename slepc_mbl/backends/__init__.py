"""Where arrays live and kernels run. A backend makes its own blocks and waves for any operator."""
