"""The `.scp` lists of Kaldi and ESPnet: on each line a name and the path of its file."""

import re
from pathlib import Path

from benchmarks.storage.text import read_text
from methods.errors import InputError


def read_scp(path: Path) -> dict[str, Path]:
    """The listed files by name. A command in place of a path is refused, and never run."""
    if path.with_name("segments").exists():
        raise InputError(
            f"{path}: its recordings are cut by a `segments` file, which is not read; "
            "write each segment to a file of its own"
        )
    files: dict[str, Path] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        where, (name, *rest) = f"{path}, line {number}", line.split(maxsplit=1)
        target = "".join(rest).strip()
        if not target:
            raise InputError(f"{where}: expected a name and a path")
        if "|" in (target[0], target[-1]) or re.search(r"\.ark:\d+", target):
            raise InputError(
                f"{where}: is a command or an archive, and only paths are read; write the audio "
                "to files first, as ESPnet's format_wav_scp.sh does"
            )
        check_name(where, name)
        if name in files:
            raise InputError(f"{where}: {name!r} is listed twice")
        files[name] = _locate(where, Path(target.strip("\"'")), path.resolve())
    return files


def check_name(where: str, name: str) -> None:
    """Refuse a listed name of a mixture that could not be given to its files."""
    if not re.fullmatch(r"[^./\\][^/\\]*", name):
        raise InputError(f"{where}: {name!r} cannot be the name of a file")


def _locate(where: str, target: Path, listing: Path) -> Path:
    """A relative path starts from the recipe's folder, which lies somewhere above its lists."""
    for base in (*listing.parents, Path.cwd()):
        if (base / target).exists():
            return base / target
    searched = "" if target.is_absolute() else " beside the list, above it or in this folder"
    raise InputError(f"{where}: there is no file {target}{searched}")
