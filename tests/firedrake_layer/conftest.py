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

    ranks, assemble = [], firedrake.assemble

    def counted(form, **settings):
        ranks.append(len(form.arguments()))
        return assemble(form, **settings)

    # The tests hold the original, since they import it by name.
    monkeypatch.setattr(firedrake, "assemble", counted)
    return ranks
