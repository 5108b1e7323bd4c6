"""The base of every table in the study file."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

from hmwave.errors import suggest

Number = Annotated[float, Field(allow_inf_nan=False, strict=True, ge=-1e150, le=1e150)]
Spread = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[int, Field(strict=True, ge=1)]


class Settings(BaseModel):
    """An immutable table of settings that refuses a key it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        known = list(cls.model_fields)
        for key in given if isinstance(given, dict) else ():
            if key not in known:
                hint = suggest(str(key), known) or f" The keys are: {', '.join(known)}."
                raise ValueError(f"unknown key '{key}'.{hint}")
        return given
