"""Images and tables that a Python caller holds in memory, given where an option takes a file."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any


def is_in_memory(value: Any) -> bool:
    """A nibabel image, or a pandas DataFrame or Series."""
    return hasattr(value, "to_file_map") or hasattr(value, "to_csv")


def _saved(value: Any, stem: Path) -> str:
    if hasattr(value, "to_csv"):
        value.to_csv(path := stem.with_suffix(".tsv"), sep="\t", na_rep="n/a", index=any(value.index.names))
        return str(path)
    ending = {"GiftiImage": ".gii", "Cifti2Image": ".dscalar.nii", "MGHImage": ".mgz"}.get(type(value).__name__, ".nii")
    import nibabel

    nibabel.save(value, path := stem.with_name(stem.name + ending))
    return str(path)


@contextmanager
def as_files(arguments: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The arguments, with each such value saved to a file that lasts as long as the block."""
    with ExitStack() as stack:

        def named(name: str, value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [named(name, item) for item in value]
            return (
                _saved(value, Path(stack.enter_context(tempfile.TemporaryDirectory()), name))
                if is_in_memory(value)
                else value
            )

        yield {name: named(name, value) for name, value in arguments.items()}
