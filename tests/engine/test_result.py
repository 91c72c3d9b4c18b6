"""When a search's rough figure widens a run's interval."""

import math

from jaxrare.engine.moments import Moments
from jaxrare.engine.result import Evidence, Rough, summarise

ROUGH = Rough(math.log(1e-8), 1.0)


def summary(cv2, count=10**6):
    mean = 1e-3  # in units of the largest replication, which is 1e-5
    moments = Moments.unpack(count, [0, 0, count, math.log(1e-5), mean, mean**2 * cv2 * (count - 1)])
    return summarise(Evidence(moments, rough=ROUGH), status="samples", method=None, reason="", seconds=0.0)


def test_uneven_weights_do_not_rule_out_what_the_search_allows_however_many_hits_they_have():
    found = summary(cv2=400)
    assert math.isclose(found.value, 1e-8) and found.interval[1] == ROUGH.interval[1]


def test_even_weights_keep_their_own_interval():
    assert summary(cv2=10).interval[1] < 1.01e-8
