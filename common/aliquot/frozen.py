"""The base of every record that is read from a file or a peer."""

from pydantic import BaseModel, ConfigDict


class Frozen(BaseModel):
    """An immutable, hashable record that validates when built."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
