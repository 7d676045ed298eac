"""What the four scripts share: their flags, and a journal that lets a long run resume."""

import argparse
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchstack import experiments

Row = dict[str, Any]


def flags(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="run at the paper's size")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results and figures")
    return parser


def options(setting: str, full: bool) -> Row:
    """The paper's set-up. A small run shortens the chains, and will warn that they are short."""
    result = experiments.paper_options(setting)
    chains, warmup, samples = (2, 100, 250) if full else (1, 30, 70)
    result["nuts"] |= {"num_chains": chains, "warmup_steps": warmup, "num_samples": samples}
    return result


class Journal:
    """Results by key, one JSON line each, on disk as soon as they exist."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path = path
        content = path.read_bytes() if path.exists() else b""
        whole = content[: content.rfind(b"\n") + 1]
        if whole != content:  # an interruption cut the last line
            os.truncate(path, len(whole))
        self.results = {tuple(key): value for key, value in map(json.loads, whole.splitlines())}

    def run(self, key: tuple[Any, ...], compute: Callable[..., Any], *arguments: Any) -> Any:
        if key not in self.results:
            self.results[key] = compute(*arguments)
            with self.path.open("a") as file:
                file.write(json.dumps([key, self.results[key]]) + "\n")
                file.flush()
                os.fsync(file.fileno())
        return self.results[key]
