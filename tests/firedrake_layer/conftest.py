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
    import firedrake

    from rbpc.firedrake._inputs import problem

    ranks = []

    def counted(function, form):
        def call(*arguments, **settings):
            ranks.append(len(form.arguments()))
            return function(*arguments, **settings)

        return call

    def kept(form, **settings):
        assembler = get_assembler(form, **settings)
        assembler.assemble = counted(assembler.assemble, form)
        return assembler

    # The tests hold the original, since they import it by name.
    assemble, get_assembler = firedrake.assemble, problem.get_assembler
    monkeypatch.setattr(firedrake, "assemble", lambda f, **k: counted(assemble, f)(f, **k))
    monkeypatch.setattr(problem, "get_assembler", kept)
    return ranks
