"""The examples of docs/api.md in release 0.1.0. Never edit them."""

import rbpc

coarse, fine = rbpc.gallery.case1(6), rbpc.gallery.case1(16)
chosen = rbpc.greedy(coarse, rbpc.sample([(0, 1)], 100), rtol=1e-9)
basis = rbpc.from_samples(fine, chosen.samples)
assert chosen.stop_reason == "rtol"

solver = rbpc.Solver(fine, basis, options={"pc_rb_smoother_pc_type": "gamg"})
inside, outside = solver.solve_many([[0.3], [50.0]])
assert inside.iterations == 0 < outside.iterations
assert outside.residual <= 1e-8
