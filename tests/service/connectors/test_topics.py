from itertools import product

from hypothesis import example, given, settings
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from service.connectors.mqtt import topics

LEVELS = ["a", "b", "$c", ""]
# One level more than any filter has, and a name that no filter has.
EVERY_TOPIC = [
    "/".join(levels) for depth in (1, 2, 3, 4) for levels in product([*LEVELS, "z"], repeat=depth)
]
filters = st.builds(
    lambda levels, tail: "/".join([*levels, *tail]),
    st.lists(st.sampled_from([*LEVELS, "+", "+"]), max_size=3),
    st.sampled_from([(), ("#",)]),
).filter(bool)


def matched(topic_filter):
    return {topic for topic in EVERY_TOPIC if topic_matches_sub(topic_filter, topic)}


@given(filters)
def test_a_filter_matches_what_pahos_does_and_captures_the_rest(topic_filter):
    found = {topic: topics.captures(topic_filter, topic) for topic in EVERY_TOPIC}
    found = {topic: parts for topic, parts in found.items() if parts is not None}
    assert found.keys() == matched(topic_filter)
    for topic, parts in found.items():
        rebuilt = topic_filter.replace("+", "{}").replace("#", "{}").format(*parts)
        assert rebuilt in (topic, f"{topic}/")


@settings(max_examples=100)
@given(filters, filters)
@example("+/#", "#")
@example("a/#", "a")
@example("a/+/#", "a/#")
def test_covering_and_overlap_agree_with_trying_every_topic(first, second):
    one, other = matched(first), matched(second)
    assert topics.covers(first, second) == (one >= other)
    assert topics.overlap(first, second) == bool(one & other)
