import numpy as np
import pytest

from rocvx.solving.two_stage import polytopes, proofs, transport


@pytest.fixture
def only_proof(monkeypatch):
    """Leaves these arguments to find every scenario themselves: no ascent moves."""

    def stay(recourse, points, *_):
        return points, recourse.scores(points)

    def known(ascent):
        return np.array([ascent.recourse.center, *(point for _, point in ascent._known.values())])

    def use(*arguments):
        monkeypatch.setattr(proofs, "ARGUMENTS", arguments)
        monkeypatch.setattr(polytopes.Ascent, "_batches", lambda self: [known(self)])
        monkeypatch.setattr(polytopes, "_FEW_VERTICES", 0)
        for module in polytopes, transport:
            monkeypatch.setattr(module, "ascend", stay)

    return use
