/* A nonlinear sweep that knows nothing of rbpc: -Δu = λ·exp(u) + tilt·x on the unit square.

   ./bratu -python -snes_type python -snes_python_type rbpc.RBSNES -snes_rb_monitor */
#include <petscdmda.h>
#include <petscsnes.h>

typedef struct {
  PetscReal lambda, tilt;
  PetscInt  jacobians;
} Data;

static PetscBool OnEdge(DMDALocalInfo *info, PetscInt i, PetscInt j)
{
  return (PetscBool)(i == 0 || j == 0 || i == info->mx - 1 || j == info->my - 1);
}

static PetscErrorCode Residual(DMDALocalInfo *info, void *point, void *values, void *context)
{
  PetscScalar **u = point, **f = values;
  Data         *data = context;
  PetscReal     h    = 1.0 / (info->mx - 1);

  for (PetscInt j = info->ys; j < info->ys + info->ym; j++)
    for (PetscInt i = info->xs; i < info->xs + info->xm; i++) {
      PetscScalar source = data->lambda * PetscExpScalar(u[j][i]) + data->tilt * i * h;
      if (OnEdge(info, i, j)) f[j][i] = u[j][i];
      else f[j][i] = 4 * u[j][i] - u[j][i - 1] - u[j][i + 1] - u[j - 1][i] - u[j + 1][i] - h * h * source;
    }
  return 0;
}

static PetscErrorCode Jacobian(DMDALocalInfo *info, void *point, Mat J, Mat P, void *context)
{
  PetscScalar **u    = point;
  Data         *data = context;
  PetscReal     h    = 1.0 / (info->mx - 1);

  PetscFunctionBeginUser;
  data->jacobians++;
  for (PetscInt j = info->ys; j < info->ys + info->ym; j++)
    for (PetscInt i = info->xs; i < info->xs + info->xm; i++) {
      MatStencil  at[]     = {{0, j, i, 0}, {0, j, i - 1, 0}, {0, j, i + 1, 0}, {0, j - 1, i, 0}, {0, j + 1, i, 0}};
      PetscScalar values[] = {4 - h * h * data->lambda * PetscExpScalar(u[j][i]), -1, -1, -1, -1};
      if (OnEdge(info, i, j)) values[0] = 1;
      PetscCall(MatSetValuesStencil(P, 1, at, OnEdge(info, i, j) ? 1 : 5, at, values, INSERT_VALUES));
    }
  PetscCall(MatAssemblyBegin(P, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(P, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  Data     data;
  DM       grid;
  SNES     snes;
  Vec      u;
  PetscInt n = 64, solves = 100;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &n, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-solves", &solves, NULL));
  PetscCall(DMDACreate2d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR, n, n, PETSC_DECIDE, PETSC_DECIDE, 1, 1, NULL, NULL, &grid));
  PetscCall(DMSetUp(grid));
  PetscCall(DMDASNESSetFunctionLocal(grid, INSERT_VALUES, Residual, &data));
  PetscCall(DMDASNESSetJacobianLocal(grid, Jacobian, &data));
  PetscCall(DMCreateGlobalVector(grid, &u));
  PetscCall(SNESCreate(PETSC_COMM_WORLD, &snes));
  PetscCall(SNESSetDM(snes, grid));
  PetscCall(SNESSetFromOptions(snes));

  for (PetscInt k = 0; k < solves; k++) {
    PetscReal peak;

    data = (Data){.lambda = 2.5 + 1.5 * PetscSinReal(2.3 * k), .tilt = 2 + PetscCosReal(1.4 * k)};
    PetscCall(SNESSolve(snes, NULL, u));
    PetscCall(VecMax(u, NULL, &peak));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "max u = %.12f  Jacobians = %" PetscInt_FMT "\n", (double)peak, data.jacobians));
  }

  PetscCall(VecDestroy(&u));
  PetscCall(SNESDestroy(&snes));
  PetscCall(DMDestroy(&grid));
  return PetscFinalize();
}
