! Solves -(kappa u')' + 100 u = 1 on a rod with cold ends, with kappa = 1 + mu x, for many mu.
!
! A plain PETSc program: the options alone choose its solver.
!
!   mpif90 -ffree-line-length-none sweep.F90 -o sweep $(pkg-config --cflags --libs PETSc)
!   ./sweep -python -pc_type python -pc_python_type rbpc.RBIPC

program sweep
#include <petsc/finclude/petscksp.h>
  use petscksp
  implicit none

  PetscInt, parameter :: n = 200, solves = 50, one = 1, three = 3
  PetscReal, parameter :: h = 1d0/(n + 1)
  PetscScalar, parameter :: source = 1
  PetscErrorCode :: ierr
  PetscInt :: solve, row, first, last, iterations, columns(3)
  PetscReal :: mu, left, right, peak
  PetscScalar :: values(3)
  character(80) :: line
  Mat :: A
  Vec :: b, u
  KSP :: ksp

  PetscCallA(PetscInitialize(ierr))
  PetscCallA(MatCreate(PETSC_COMM_WORLD, A, ierr))
  PetscCallA(MatSetSizes(A, PETSC_DECIDE, PETSC_DECIDE, n, n, ierr))
  PetscCallA(MatSetUp(A, ierr))
  PetscCallA(MatGetOwnershipRange(A, first, last, ierr))
  PetscCallA(MatCreateVecs(A, u, b, ierr))
  PetscCallA(VecSet(b, source, ierr))
  PetscCallA(KSPCreate(PETSC_COMM_WORLD, ksp, ierr))
  PetscCallA(KSPSetErrorIfNotConverged(ksp, PETSC_TRUE, ierr))
  PetscCallA(KSPSetFromOptions(ksp, ierr))

  do solve = 1, solves
    ! Multiples of the golden ratio, modulo 1, fill the interval evenly.
    mu = modulo(solve*0.6180339887498949d0, 1d0)
    do row = first, last - 1
      left = (1 + mu*h*(row + 0.5d0))/h**2
      right = (1 + mu*h*(row + 1.5d0))/h**2
      values = [-left, left + right + 100, -right]
      ! PETSc leaves out a negative column.
      columns = [row - one, row, merge(row + one, -one, row + 1 < n)]
      PetscCallA(MatSetValues(A, one, [row], three, columns, values, INSERT_VALUES, ierr))
    end do
    PetscCallA(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY, ierr))
    PetscCallA(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY, ierr))

    PetscCallA(KSPSetOperators(ksp, A, A, ierr))
    PetscCallA(KSPSolve(ksp, b, u, ierr))
    PetscCallA(KSPGetIterationNumber(ksp, iterations, ierr))
    PetscCallA(VecNorm(u, NORM_INFINITY, peak, ierr))
    write (line, '(a, f6.4, a, f14.12, a, i0)') 'mu = ', mu, '  max u = ', peak, &
      '  iterations = ', iterations
    PetscCallA(PetscPrintf(PETSC_COMM_WORLD, trim(line)//new_line(line), ierr))
  end do

  PetscCallA(KSPDestroy(ksp, ierr))
  PetscCallA(VecDestroy(u, ierr))
  PetscCallA(VecDestroy(b, ierr))
  PetscCallA(MatDestroy(A, ierr))
  PetscCallA(PetscFinalize(ierr))
end program sweep
