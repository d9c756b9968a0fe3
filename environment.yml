# PETSc from conda-forge, with all that rbpc's core, its first demo and their tests need.
name: rbpc
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - petsc=*=real*
  - petsc4py>=3.18
  - mpi4py
  - numpy
  - scipy
  - tqdm
  - matplotlib-base
  - h5py
  - hypothesis
  - pytest
  - pytest-timeout
  - pip
