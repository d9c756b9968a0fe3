"""Sweeps that are easy in principle end almost free, however the program poses them."""

import numpy as np
import pytest
import scipy.sparse as sp
from plugin.promise import AS_PC, STOCK, each_host, error, parallel, pinned, plate, solution
from support import RBPC, chain, make_ksp

MUS = np.random.default_rng(0).random(30)


def late(host, systems, pc, method="cg", **settings):
    """The iterations of the last eight solves."""
    ksp = host.ksp(pc, method)
    return sum([host.iterations(ksp, S, f, **settings) for S, f in systems][-8:])


@parallel
@each_host
@pytest.mark.parametrize("penalty", [1e10, 1e30])
@pytest.mark.parametrize("nodes", [range(20), [210]], ids=["side", "node"])
def test_penalised_rows(host, penalty, nodes):
    systems = [pinned(plate(20, mu), np.full(400, 0.01), nodes, penalty) for mu in MUS]
    assert late(host, systems, "sor") <= late(STOCK, systems[-8:], "sor") / 4


@parallel
@each_host
@pytest.mark.parametrize(("size", "edge"), [(128, 127), (256, 255), (509, 300)])
def test_one_edge_of_a_ring(host, size, edge):
    """The solutions span two dimensions, and only two rows tell them apart."""
    steps = sp.eye(size) - sp.eye(size, k=1) - sp.eye(size, k=1 - size)
    weights = [np.where(np.arange(size) == edge, mu, 1) for mu in MUS]
    f = np.linspace(0, 1, size)
    systems = [(steps.T @ sp.diags(w) @ steps + 1e-3 * sp.eye(size), f) for w in weights]
    assert late(host, systems, "sor") <= late(STOCK, systems[-8:], "sor") / 10


def windy(mu):
    return sp.csr_matrix(plate(16, mu) + 0.3 * sp.kron(sp.eye(16), sp.eye(16) - sp.eye(16, k=-1)))


@parallel
@each_host
@pytest.mark.parametrize("pc", ["jacobi", "bjacobi"])
def test_transposed_solves(host, pc):
    systems = [(windy(mu), np.ones(256)) for mu in MUS]
    ours, theirs = (late(h, systems, pc, "gmres", transposed=True) for h in (host, STOCK))
    assert ours <= theirs / 4


@parallel
@each_host
def test_plain_and_transposed_solves_in_turn(host):
    ksp, f, steps = host.ksp("jacobi", "gmres"), np.ones(256), []
    for mu in MUS:
        steps += [host.iterations(ksp, windy(mu), f, transposed=way) for way in (False, True)]
    assert sum(steps[-8:]) <= sum(steps[:2])
    assert error(solution(ksp, windy(0.5), f, transposed=True), windy(0.5).T, f) < 1e-6


@pytest.mark.parametrize("method", ["gmres", "cg"])
@pytest.mark.parametrize("size", [300, 1000])
def test_the_default_smoother_keeps_up_with_an_exact_default_pc(method, size):
    points = np.linspace(0, 1, size)

    def count(host, text):
        ksp, total = make_ksp(f"-ksp_type {method} {text}"), 0
        for time in np.linspace(0, 1, 40):
            S = sp.eye(size) + 1e3 * chain(1 + time * points[1:])
            total += host.iterations(ksp, S, np.exp(-((points - time) ** 2) / 1e-3))
        return total

    assert count(AS_PC, RBPC) <= 1.5 * count(STOCK, "")
