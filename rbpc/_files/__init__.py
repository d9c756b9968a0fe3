"""What a solver does with files: ``load``, ``save`` and ``pool``; and ``rbpc merge``."""
