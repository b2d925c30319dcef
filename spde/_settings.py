"""The `[spde]` table."""

from typing import Annotated

from pydantic import Field

from pulsons.core.settings import Count, Positive, Seed, Whole
from pulsons.core.time.grid import Saving


class Settings(Saving):
    table = "spde"

    points: Annotated[Count, Field(ge=32, multiple_of=2)] = 2048
    dt: Positive | None = None
    paths: Count = 1
    seed: Seed = 0
    samples: Whole = 1
    check_resolution: bool = True
    tolerance: Positive = 0.05
    peak_threshold: Annotated[Positive, Field(lt=1)] = 0.05
    frozen: bool = False
    threads: Count | None = None
