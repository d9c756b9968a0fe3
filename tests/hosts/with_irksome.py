"""A two-stage Radau method on nonlinear diffusion, with RBSNES and without."""

import firedrake as fd
import irksome
from firedrake import dx, grad, inner


def integrate(options):
    V = fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "CG", 1)
    u, v, t, dt = fd.Function(V), fd.TestFunction(V), fd.Constant(0.0), fd.Constant(0.02)
    F = (irksome.Dt(u) * v + (1 + u**2) * inner(grad(u), grad(v)) - 5 * v) * dx
    bc = fd.DirichletBC(V, fd.sin(5 * t) / 4, 1)
    stepper = irksome.TimeStepper(
        F, irksome.RadauIIA(2), t, dt, u, bcs=bc, solver_parameters=options
    )
    for _ in range(40):
        stepper.advance()
        t.assign(float(t) + float(dt))
    return u.dat.data_ro, stepper.solver.snes


expected, _ = integrate({})
found, snes = integrate({"snes_type": "python", "snes_python_type": "rbpc.RBSNES"})
assert abs(found - expected).max() < 1e-7, abs(found - expected).max()
stats = snes.getPythonContext().stats
assert stats.speed_up > 1.5, str(stats)
