"""The options of a cluster, on top of those that its actors run their streams by."""

from typing import Self

from pydantic import model_validator

from service.options import Count, option
from service.streams.options import StreamOptions


class ClusterOptions(StreamOptions):
    ray: str | None = option(None, "The address of a Ray cluster to run streams on.")
    ray_actors: Count = option(4, "How many Ray actors share the streams.")

    @model_validator(mode="after")
    def _check_database(self) -> Self:
        if self.ray and not self.database:
            raise ValueError("ray needs database, since actors recover from PostgreSQL")
        return self
