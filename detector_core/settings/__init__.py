"""The settings shared by the library, the routes and the command."""

# No `__all__`, which would make these names public.
from detector_core.settings.durations import parse_duration as parse_duration
from detector_core.settings.fields import MAX_ARL as MAX_ARL
from detector_core.settings.fields import MOST_CHANNELS as MOST_CHANNELS
from detector_core.settings.fields import ChannelName as ChannelName
from detector_core.settings.fields import ChannelNames as ChannelNames
from detector_core.settings.fields import Count as Count
from detector_core.settings.fields import Durations as Durations
from detector_core.settings.fields import FaultOrders as FaultOrders
from detector_core.settings.fields import MethodName as MethodName
from detector_core.settings.fields import Number as Number
from detector_core.settings.fields import Positive as Positive
from detector_core.settings.fields import Vector as Vector
from detector_core.settings.fields import Vectors as Vectors
from detector_core.settings.invalidation import Invalidates as Invalidates
from detector_core.settings.invalidation import Part as Part
from detector_core.settings.invalidation import invalidated as invalidated
from detector_core.settings.model import Settings as Settings
