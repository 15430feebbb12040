"""A secret that the configuration holds, or points to in a file or a variable."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, SecretStr

from service.text_files import read_text


def _read_secret(given: Any) -> Any:
    match given:
        case str() | SecretStr():
            return given
        case {"env": str(name), **others} if not others:
            if not (value := os.environ.get(name, "").strip("\r\n")):
                raise ValueError(f"the variable {name!r} is empty or not set")
            return value
        case {"file": str() | Path() as path, **others} if not others:
            return _read_secret_file(Path(path))
    raise ValueError('expected text in quotes, { env = "VARIABLE" } or { file = "PATH" }')


def _read_secret_file(path: Path) -> str:
    try:
        value = read_text(path).strip("\r\n")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ValueError(f"expected UTF-8 text in {path}") from None
    if not value:
        raise ValueError(f"{path} is empty")
    return value


Secret = Annotated[SecretStr, BeforeValidator(_read_secret)]
