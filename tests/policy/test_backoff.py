from rbpc._policy.backoff import LONGEST_PAUSE, Backoff


def trials(backoff, works):
    """The turns in which a trial is allowed."""
    tried = []
    for turn, outcome in enumerate(works):
        backoff.tick()
        if not backoff.waiting:
            tried.append(turn)
            (backoff.succeeded if outcome else backoff.failed)()
    return tried


def test_the_pause_doubles_up_to_its_bound():
    assert trials(Backoff(4), [False] * 16) == [0, 1, 3, 7, 11, 15]


def test_no_failure_is_remembered_for_twenty_turns():
    tried = trials(Backoff(), [False] * 100 + [True] * 40)
    assert LONGEST_PAUSE < 20
    assert tried[-20:] == list(range(120, 140))


def test_failures_within_one_turn_count_once():
    backoff = Backoff()
    for _ in range(5):
        backoff.failed()
    assert backoff.pause == 1
