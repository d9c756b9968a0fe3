"""The examples of docs/file-format.md in release 0.1.0. Never edit them."""

import rbpc

system = rbpc.gallery.case1(8)
basis = rbpc.greedy(system, rbpc.sample([(0, 1)], 20, seed=0))
basis.save("case1.rb")
assert len(rbpc.Basis.load("case1.rb")) == len(basis)

import numpy as np

words = np.fromfile("case1.rb", "<u8")
n, N, S, P = words[2:6].tolist()
samples = words[6 : 6 + S * P].view("<f8").reshape(S, P)
W = words[6 + S * P : -1].view("<f8").reshape(N, n).T
assert np.allclose(W.T @ W, np.eye(N))

z = words[:-1] + np.arange(1, len(words), dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
assert (z ^ (z >> 31)).sum() == words[-1]
