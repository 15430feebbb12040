"""A remembered pattern, as the plain JSON that the setting `patterns` holds."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import AfterValidator, ConfigDict, Field, with_config
from typing_extensions import TypedDict

MOST_PATTERNS = 16
LONGEST_DELAY = 1 << 15  # samples

_Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
_Name = Annotated[str, Field(min_length=1, max_length=256)]


@with_config(ConfigDict(extra="forbid"))
class Signature(TypedDict):
    """One waveform, which reaches each channel with a delay and a weight. Times are in samples."""

    channels: Annotated[list[_Name], Field(min_length=1)]
    weights: list[_Number]  # in the channels' own units, up to a common factor
    delays: list[Annotated[_Number, Field(ge=0, le=LONGEST_DELAY)]]
    # The waveform's power density in dB, evenly spaced over `band`, in cycles a sample.
    band: Annotated[
        list[Annotated[_Number, Field(ge=0, le=0.5)]], Field(min_length=2, max_length=2)
    ]
    spectrum: Annotated[
        list[Annotated[_Number, Field(ge=-300, le=300)]], Field(min_length=2, max_length=1024)
    ]
    duration: Annotated[_Number, Field(ge=1, le=2**31)]
    coherence: Annotated[_Number, Field(gt=0, le=1)]  # the example's share that this explains
    sample_rate: Annotated[_Number, Field(ge=0, le=1e9)]  # zero if unknown


def _checked(signature: Signature) -> Signature:
    channels = signature["channels"]
    if (
        not len(set(channels))
        == len(channels)
        == len(signature["weights"])
        == len(signature["delays"])
    ):
        raise ValueError("a pattern needs one weight and one delay for each of its channels")
    if not any(signature["weights"]):
        raise ValueError("a pattern's weights are all zero, which points nowhere")
    if signature["band"][0] >= signature["band"][1]:
        raise ValueError("a pattern's band must be [low, high] with low < high")
    return signature


Patterns = Annotated[
    dict[_Name, Annotated[Signature, AfterValidator(_checked)]], Field(max_length=MOST_PATTERNS)
]


def columns_of(signature: Signature, names: Sequence[str]) -> dict[int, int]:
    """For each of its entries that has a weight and is among these channels, the channel's place.

    A signature from unnamed channels goes by position.
    """
    places = {name: column for column, name in enumerate(names)}
    if places.keys().isdisjoint(signature["channels"]):
        places = {str(column): column for column in range(len(names))}
    entries = enumerate(zip(signature["channels"], signature["weights"], strict=True))
    return {entry: places[name] for entry, (name, weight) in entries if weight and name in places}


def time_scale(signature: Signature, sample_rate: float | None) -> float:
    """A stream's samples for each of the signature's."""
    return (
        sample_rate / signature["sample_rate"] if sample_rate and signature["sample_rate"] else 1.0
    )


def shared_band(
    signature: Signature, sample_rate: float | None, band: tuple[float, float] | None
) -> tuple[float, float]:
    """The part of its band that a stream watches, in cycles a sample of that stream."""
    low, high = (edge / time_scale(signature, sample_rate) for edge in signature["band"])
    if band and sample_rate:
        return max(low, band[0] / sample_rate), min(high, band[1] / sample_rate)
    return low, min(high, 0.5)
