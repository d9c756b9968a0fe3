from rbpc._policy.retention import Retention


def test_a_basis_with_room_keeps_all():
    assert Retention().miss(40, 100, drifts=False, persistent=False) == 40


def test_a_drifting_sequence_keeps_three_quarters():
    assert Retention().miss(32, 100, drifts=True, persistent=False) == 24


def test_a_full_basis_shrinks_where_most_guesses_miss():
    assert Retention().miss(100, 100, drifts=False, persistent=False) == 90


def test_a_full_basis_stays_where_most_guesses_pass():
    retention = Retention()
    for _ in range(20):
        retention.hit()
    assert retention.miss(100, 100, drifts=False, persistent=False) is None
    assert retention.miss(6, 6, drifts=False, persistent=False) == 5


def test_a_persistent_basis_is_compressed_ever_more_seldom():
    retention = Retention()
    kept = [retention.miss(100, 100, drifts=False, persistent=True) for _ in range(400)]
    assert [turn for turn, size in enumerate(kept) if size] == [0, 13, 39, 90, 191, 392]
