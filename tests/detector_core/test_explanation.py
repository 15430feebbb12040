import pytest

from detector_core.explanation import explanation


def channel(name, share, change, measured=84.2, expected=71.4, unit="°C", ratio=1.0, given=()):
    figures = {"measured": measured, "expected": expected, "unit": unit, "noise_ratio": ratio}
    return {"name": name, "share": share, "change": change, "given": given, **figures}


@pytest.mark.parametrize(
    ("channels", "words"),
    [
        (
            [channel("Winding [°C]", 1, "rise", given=["speed"])],
            "Winding is 84 °C; 71 °C is expected at this speed. It has been rising",
        ),
        (
            [
                channel("3", 0.7, "fall", 1000.012, 1000.25, None),
                channel("b", 0.3, "noisier", ratio=4.26),
            ],
            "channel 3 is 1,000.01; 1,000.25 is expected. b is 4.3 times as noisy as usual, around "
            "84 °C. It has been so",
        ),
        (
            [channel(name, 0.25, "noisier") for name in "abcd"],
            "A new pattern is shared by a, b, c and 1 more. It has been so",
        ),
    ],
)
def test_an_alarm_in_words(channels, words):
    times = {"onset_time": "2026-03-03T14:10:20.000Z", "time": "2026-03-04T02:00:00.000Z"}
    alarm = {"type": "alarm", "cause": "slow_change", "channels": channels, **times}
    assert explanation(alarm) == f"{words} since Tuesday 3 Mar 14:10 UTC."


def test_a_repeat_is_not_called_new():
    channels = [channel(name, 0.5, "noisier") for name in "ab"]
    clear = {"type": "clear", "channels": channels, "pattern": "quarry"}
    assert explanation(clear) == "At its worst, a known pattern was shared by a, b."
