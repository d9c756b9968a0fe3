"""Forms in ``u`` as outputs at many samples. Start at `evaluator.py`."""
