"""Reading a JSON record that carries its format's version."""

import json
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from methods.errors import InputError

RecordT = TypeVar("RecordT", bound=BaseModel)


def read_record(path: Path, record_type: type[RecordT], kind: str) -> RecordT:
    """Read a record of `kind`, up to the version that `record_type.format_version` defaults to."""
    try:
        fields = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON ({error})") from None
    newest = record_type.model_fields["format_version"].default
    version = fields.get("format_version") if isinstance(fields, dict) else None
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"{path}: format version {version} is newer than this floss-bench reads "
            f"({newest}); upgrade floss-bench"
        )
    try:
        return record_type.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"])) or "top level"
        raise InputError(f"{path}: not a {kind} record ({where}: {first['msg']})") from None
