from importlib.util import find_spec

import pytest

collect_ignore_glob = [] if find_spec("firedrake") else ["*.py"]
pytest.register_assert_rewrite("firedrake_layer.reference")


@pytest.fixture
def square():
    from firedrake_layer.reference import Square

    return Square()


@pytest.fixture
def assemblies(monkeypatch):
    """The rank of each form that rbpc has assembled: 2 for a matrix, 1 for a vector."""
    from rbpc.firedrake._inputs.problem import Problem

    ranks, assemble = [], Problem.assemble

    def counted(problem, form, *arguments):
        before = problem.assemblies.copy()
        result = assemble(problem, form, *arguments)
        ranks.extend((problem.assemblies - before).elements())
        return result

    monkeypatch.setattr(Problem, "assemble", counted)
    return ranks
