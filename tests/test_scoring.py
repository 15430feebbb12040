import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from service.scoring import score

periods = st.lists(st.tuples(st.integers(0, 60), st.integers(0, 60)).map(sorted), max_size=5)


@given(periods, periods, periods, st.integers(0, 40))
def test_the_score_is_that_of_counting_row_by_row(episodes, events, ignored, first):
    normal, held = (np.arange(61) >= first) & (np.arange(61) < 50), np.zeros(61, bool)
    for start, stop in events + ignored:
        normal[start:stop] = False
    for start, stop in episodes:
        held[start:stop] = True
    firsts = [min((a for a, _ in episodes if b <= a < c), default=None) for b, c in events]
    others = [start for start, _ in episodes if normal[start]]
    naive = firsts, others, normal.sum(), (normal & held).sum()
    assert score(episodes, events, (first, 50), ignored) == naive
