"""Outputs at many samples, from one basis of solutions and adjoints. Start at `study.py`."""
