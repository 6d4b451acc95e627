"""Files that installed packages ship. They are found without importing the package, which would take seconds."""

from importlib.util import find_spec
from pathlib import Path

from plds_cli.errors import PldsError

TEMPLATE = "nilearn", "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
NIIVUE = "nilearn", "_assets/js/niivue.umd.js"


def bundled(package: str, name: str) -> Path:
    spec = find_spec(package)
    if not (spec and spec.origin and (path := Path(spec.origin).parent / name).is_file()):
        raise PldsError(f"plds needs {name} from the package {package}, which lacks it. Install plds again.")
    return path
