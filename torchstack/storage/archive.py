"""A document as a safetensors file with a format version and a checksum, written atomically."""

import hashlib
import json
import os
import stat
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

VERSION = 4
Document = dict[str, Any]  # a tree of what JSON holds, and of tensors


@dataclass(frozen=True)
class Carried:
    """An object of the user's own class. A pickle carries it whole, and a file holds its description."""

    value: Any
    describe: Callable[[], Any]


def pack(document: Document, carried: list[Any] | None) -> bytes:
    """Each tensor is stored under its path in the document."""
    tensors = {}

    def plain(node: Any, path: str) -> Any:
        if isinstance(node, Carried):
            if carried is None:
                return plain(node.describe(), path)
            carried.append(node.value)
            return {"$carried": len(carried) - 1}
        if isinstance(node, Tensor):
            tensors[path[1:]] = node.detach().cpu().contiguous().clone()
            return {"$tensor": path[1:]}
        if isinstance(node, dict):
            return {key: plain(child, f"{path}/{key}") for key, child in node.items()}
        if isinstance(node, list | tuple):
            return [plain(child, f"{path}/{j}") for j, child in enumerate(node)]
        return node.item() if isinstance(node, np.generic) else node

    text = json.dumps(plain(document, ""))
    metadata = {
        "format": "torchstack",
        "version": str(VERSION),
        "description": text,
        "sha256": _checksum(tensors, text),
    }
    return safetensors.torch.save(tensors, metadata)


def check_target(path: str | os.PathLike[str]) -> Path:
    """Refuse a path at which no file can be made."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot save to {path}: it is a folder, so add the name of a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {target.parent} does not exist")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """An empty draft, which takes the place of any file at the path once the block has filled it.

    A file may hold the training data, so the draft is never open to more people than the old file is.
    """
    target = check_target(path)
    draft, old = target.with_name(f".{uuid.uuid4().hex}.tmp"), target.stat() if target.exists() else None
    try:
        draft.touch(0o666 if old is None else 0o600, exist_ok=False)
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        if old is not None:
            _take_permissions(draft, old)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _take_permissions(draft: Path, old: os.stat_result) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except PermissionError:  # the caller is no member, and its own group must not inherit that one's rights
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)


def unpack(content: bytes, path: object, carried: list[Any]) -> tuple[Document, dict[str, Tensor], int]:
    """The document, tensors and version. An error says whether the file is foreign, cut, newer or altered."""
    foreign = ValueError(f"{path} is a foreign file: torchstack did not write it")
    cut = ValueError(f"{path} is cut short (truncated) at {len(content):,} bytes; copy or save it again")
    altered = ValueError(f"{path} has been altered or corrupted: it fails its checksum")
    if len(content) <= 8:
        raise cut
    start = 8 + int.from_bytes(content[:8], "little")
    if content[8:10] not in (b'{"', b"{") or start > 2**32:
        raise altered if b'"format":"torchstack"' in content else foreign
    if start > len(content):
        raise altered if b"]}}" in content else cut  # that text closes a whole header
    try:
        header = json.loads(content[8:start])
        metadata = header.pop("__metadata__", None) or {}
        ours = metadata.get("format") == "torchstack"
        version = int(metadata["version"]) if ours else 0
        end = start + max((entry["data_offsets"][1] for entry in header.values()), default=0)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise (altered if b"torchstack" in content[:start] else foreign) from error
    if not ours:
        raise foreign
    if version > VERSION:
        raise ValueError(f"{path} has the newer format version {version}; this reads {VERSION}, so upgrade torchstack")
    if end > len(content):
        raise cut
    try:
        with torch.device("cpu"):  # or it would make any empty ones on the default device
            tensors = safetensors.torch.load(content)
    except (safetensors.SafetensorError, KeyError) as error:
        raise altered from error
    if version < 1 or metadata.get("sha256") != _checksum(tensors, metadata.get("description", "")):
        raise altered

    def whole(node: Document) -> Any:
        if isinstance(node.get("$tensor"), str):
            return tensors[node["$tensor"]]
        return carried[node["$carried"]] if isinstance(node.get("$carried"), int) else node

    return json.loads(metadata["description"], object_hook=whole), tensors, version


def _checksum(tensors: dict[str, Tensor], text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        values = tensor.numpy()
        digest.update(json.dumps([name, values.dtype.name, list(values.shape)]).encode())
        digest.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
