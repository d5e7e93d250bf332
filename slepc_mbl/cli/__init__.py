"""Behind `python -m slepc_mbl.run`: start-up, the run itself, its output and its end."""
