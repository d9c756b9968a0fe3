import numpy as np
from petsc4py import PETSc

# scripts/debian-python --complex -m pytest tests/complex
collect_ignore_glob = [] if np.iscomplexobj(PETSc.ScalarType()) else ["test_*.py"]
