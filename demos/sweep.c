static const char help[] = "Solves -div(kappa grad u) = 1 on the unit cube, u = 0 on its faces,\n"
                           "with kappa = 1 + mu |x - 1/2|^2, for many mu in [0, 1].\n"
                           "  -n <24>       unknowns along an edge\n"
                           "  -solves <40>  values of mu\n\n";

/* A plain PETSc program: the options alone choose its solver.

     mpicc sweep.c -o sweep $(pkg-config --cflags --libs PETSc)
     ./sweep -ksp_type cg -python -pc_type python -pc_python_type rbpc.RBIPC
*/

#include <petscdmda.h>
#include <petscksp.h>

/* Finite differences: each of a point's six edges conducts with kappa at its midpoint. */
static PetscErrorCode Assemble(DM grid, PetscReal mu, Mat A)
{
  const int     step[6][3] = {{-1, 0, 0}, {1, 0, 0}, {0, -1, 0}, {0, 1, 0}, {0, 0, -1}, {0, 0, 1}};
  DMDALocalInfo own;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetLocalInfo(grid, &own));
  const PetscReal h = 1.0 / (own.mx + 1);
  for (PetscInt k = own.zs; k < own.zs + own.zm; k++) {
    for (PetscInt j = own.ys; j < own.ys + own.ym; j++) {
      for (PetscInt i = own.xs; i < own.xs + own.xm; i++) {
        MatStencil  points[7] = {{.i = i, .j = j, .k = k}};
        PetscScalar values[7] = {0};
        PetscInt    count     = 1;

        for (int e = 0; e < 6; e++) {
          const MatStencil to = {.i = i + step[e][0], .j = j + step[e][1], .k = k + step[e][2]};
          const PetscReal  x = h * (i + to.i + 2) / 2 - 0.5;
          const PetscReal  y = h * (j + to.j + 2) / 2 - 0.5;
          const PetscReal  z = h * (k + to.k + 2) / 2 - 0.5;
          const PetscReal  weight = (1 + mu * (x * x + y * y + z * z)) / (h * h);

          values[0] += weight;
          if (PetscMin(to.i, PetscMin(to.j, to.k)) < 0) continue;
          if (to.i == own.mx || to.j == own.my || to.k == own.mz) continue;
          points[count]   = to;
          values[count++] = -weight;
        }
        PetscCall(MatSetValuesStencil(A, 1, points, count, points, values, INSERT_VALUES));
      }
    }
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscInt n = 24, solves = 40;
  DM       grid;
  Mat      A;
  Vec      b, u;
  KSP      ksp;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &n, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-solves", &solves, NULL));

  PetscCall(DMDACreate3d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE,
                         DMDA_STENCIL_STAR, n, n, n, PETSC_DECIDE, PETSC_DECIDE, PETSC_DECIDE, 1, 1,
                         NULL, NULL, NULL, &grid));
  PetscCall(DMSetUp(grid));
  PetscCall(DMCreateMatrix(grid, &A));
  PetscCall(DMCreateGlobalVector(grid, &b));
  PetscCall(VecDuplicate(b, &u));
  PetscCall(VecSet(b, 1.0));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetErrorIfNotConverged(ksp, PETSC_TRUE));
  PetscCall(KSPSetFromOptions(ksp));

  for (PetscInt solve = 1; solve <= solves; solve++) {
    /* Multiples of the golden ratio, modulo 1, fill the interval evenly. */
    const PetscReal mu = PetscFmodReal(solve * 0.6180339887498949, 1.0);
    PetscReal       peak;
    PetscInt        iterations;

    PetscCall(Assemble(grid, mu, A));
    PetscCall(KSPSetOperators(ksp, A, A));
    PetscCall(KSPSolve(ksp, b, u));
    PetscCall(KSPGetIterationNumber(ksp, &iterations));
    PetscCall(VecMax(u, NULL, &peak));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "mu = %.4f  max u = %.10f  iterations = %d\n",
                          (double)mu, (double)peak, (int)iterations));
  }

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&u));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(DMDestroy(&grid));
  PetscCall(PetscFinalize());
  return 0;
}
