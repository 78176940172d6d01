"""A bounding box, checked for the usual mix-ups."""

import re
from collections.abc import Mapping
from typing import Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    model_validator,
)


class BBox(BaseModel):
    """A box in degrees. West is greater than east where it crosses the antimeridian."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    west: float
    south: float
    east: float
    north: float

    @model_validator(mode="before")
    @classmethod
    def _from_sequence(cls, value: Any) -> Any:
        if isinstance(value, str):
            value = re.split(r"[,;\s]+", value.strip(" []()"))
        if isinstance(value, Mapping):
            return {str(key).strip().lower(): each for key, each in value.items()}
        if not hasattr(value, "__len__"):
            return value
        if len(value) != 4:
            raise ValueError(f"needs 4 numbers (west south east north), not {len(value)}")
        return dict(zip(cls.model_fields, value, strict=True))

    @model_validator(mode="after")
    def _possible(self) -> Self:
        west, south, east, north = self.west, self.south, self.east, self.north
        given = f"{west:g} {south:g} {east:g} {north:g}"
        if max(abs(west), abs(east), abs(south), abs(north)) > 180:
            raise ValueError(
                f"{given} is not in degrees. Give longitudes within 180 and latitudes within 90, "
                "or use --region with a file in another CRS"
            )
        if max(abs(south), abs(north)) > 90:
            raise ValueError(
                f"{given} has a latitude beyond 90, so latitude and longitude look swapped. "
                "The order is west south east north"
            )
        if south > north:
            raise ValueError(
                f"{given} has south and north swapped. The order is west south east north"
            )
        if south == north or west == east:
            raise ValueError(f"{given} has no area. The order is west south east north")
        if west > east and east + 360 - west > 180:
            raise ValueError(
                f"{given} has west and east swapped: as given it would go "
                f"{east + 360 - west:g} degrees round the globe. The order is west south east north"
            )
        return self
