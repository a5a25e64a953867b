import types

import numpy as np
import pytest
from support import frame_of

from twoscale_mpi.state import source
from twoscale_mpi.state.frame import distributed

pytestmark = pytest.mark.quick

POSITIONS = np.random.default_rng(1).random((100, 2))


def test_a_frame_shows_only_the_users_data():
    names = {name for name in dir(frame_of((1, 1), positions=POSITIONS)) if not name.startswith("_")}
    arrays = {"positions", "images", "n_short", "n_long", "rho_s", "rho_l", "density", "mobility"}
    assert names == arrays | {"time", "step", "box", "R_s", "has_particles", "chunks"}


def test_an_absent_array_is_an_attribute_error_that_lists_the_others():
    with pytest.raises(AttributeError, match="no density; it has positions"):
        _ = frame_of((1, 1), positions=POSITIONS).density


def test_the_ranks_chunks_hold_each_row_once_and_cut_all_columns_alike(monkeypatch):
    monkeypatch.setattr(source, "VALUES_PER_TRANSFER", 28)
    whole = distributed(frame_of((1, 1), positions=POSITIONS, mobility=POSITIONS[:, 0]))
    views = [whole.shared_among(types.SimpleNamespace(rank=rank), [0, 30, 30, 100]) for rank in range(3)]
    positions = [chunk for view in views for chunk in view.chunks("positions")]
    mobility = [chunk for view in views for chunk in view.chunks("mobility")]
    assert [start for start, _ in positions] == [start for start, _ in mobility]
    assert len(positions) == 15
    np.testing.assert_array_equal(np.concatenate([rows for _, rows in positions]), POSITIONS)
