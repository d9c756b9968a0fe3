"""What the Python PC, KSP and SNES have in common: options, a shared basis, files and totals."""
