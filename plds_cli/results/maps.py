"""Values per voxel, written in the kind of file that the scan came in."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from plds_cli.errors import UsageError
from plds_cli.inputs.files import gzip_module
from plds_cli.inputs.scans.images import open_image
from plds_cli.inputs.spaces import Cifti, Grid, Hemispheres, Regions, Space, Surface, element_names
from plds_cli.model.core.records import Array
from plds_cli.results.names import HEMISPHERES
from plds_cli.results.text import EXACT, SHORT, write_matrix, write_rows


def _display_range(values: Array) -> tuple[float, float]:
    sample = values[:: 1 + values.size // 200_000].ravel()
    place = int(0.995 * len(sample))
    top = float(np.partition(np.abs(sample), place)[place] or np.abs(values).max())
    return -top * bool(sample.min() < 0), top


def _header(grid: Grid, values: Array, dtype: Any, tr: float | None) -> Any:
    shape = (*grid.shape, *values.shape[1:])
    header = (nib.Nifti1Header if max(shape) < 2**15 else nib.Nifti2Header)()
    header.set_data_dtype(dtype)
    header.set_data_shape(shape)
    header.set_qform(grid.qform, grid.qform_code)
    header.set_sform(grid.sform, grid.sform_code)
    if not grid.qform_code:
        header["pixdim"][1:4] = grid.zooms
    header.set_xyzt_units(grid.units[0], "sec" if tr else grid.units[1])
    header["pixdim"][4] = tr or 1
    header.set_slope_inter(1, 0)
    header["cal_min"], header["cal_max"] = _display_range(values)
    return header


def write_nifti(
    path: Path,
    grid: Grid,
    index: Array,
    values: Array,
    dtype: Any = np.float32,
    intent: str = "none",
    tr: float | None = None,
) -> None:
    """`values` is (p,) or (p, volumes). One volume is in memory at a time."""
    header = _header(grid, values, dtype, tr)
    header.set_intent(intent)
    header.set_data_offset(header.single_vox_offset)
    stored = np.ravel_multi_index(tuple(grid.voxels(index).T), grid.shape, order="F")
    volume = np.zeros(grid.size, dtype)
    with path.open("wb") as raw:
        compressed = path.suffix.lower() == ".gz"
        with gzip_module().GzipFile("", "wb", 1, raw, mtime=0) if compressed else raw as file:
            file.write(header.binaryblock + bytes(4))  # the four zeros say that no extension follows
            for column in values.reshape(len(index), -1).T:
                volume[stored] = column
                file.write(volume.view(np.uint8).data)


def _cifti(space: Cifti, full: Array, names: Sequence[str] | None, tr: float | None) -> Any:
    rows = nib.cifti2.ScalarAxis(names) if names else nib.cifti2.SeriesAxis(0, tr or 1, len(full))
    image = nib.Cifti2Image(full, (rows, space.axis))
    kind = ("ConnDense" if space.dense else "ConnParcel") + ("Scalar" if names else "Series")
    image.nifti_header.set_intent(kind.replace("ParcelScalar", "ParcelScalr").replace("ParcelSeries", "ParcelSries"))
    return image


def _surface(space: Surface, full: Array, names: Sequence[str] | None, tr: float | None) -> Any:
    if space.freesurfer:
        image = nib.MGHImage(full.T[:, None, None] if len(full) > 1 else full.T[:, None], np.eye(4))
        image.header["tr"] = 1000 * (tr or 0)
        return image
    about = [{"Name": name} for name in names] if names else [{"TimeStep": str(tr)} if tr else {}] * len(full)
    intent = "none" if names else "time series"
    arrays = [nib.gifti.GiftiDataArray(row, intent, meta=meta) for row, meta in zip(full, about, strict=True)]
    meta = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": space.structure} if space.structure else {})
    return nib.GiftiImage(darrays=arrays, meta=meta)


@dataclass(frozen=True)
class MapWriter:
    """Writes values for the elements `index` of `space`. Others are 0 in an image and absent from a table."""

    space: Space
    index: Array

    def suffix(self, series: bool = False) -> str:
        space = self.space.left if isinstance(self.space, Hemispheres) else self.space
        if isinstance(space, Cifti):
            return f".{'d' if space.dense else 'p'}{'tseries' if series else 'scalar'}.nii"
        if isinstance(space, Surface):
            return ".mgz" if space.freesurfer else ".func.gii"
        return ".nii.gz" if isinstance(space, Grid) else ".tsv"

    def maps(
        self, stem: Path, values: Array, names: Sequence[str], dtype: Any = np.float32, intent: str = "none"
    ) -> Path:
        """`values` is (p,) or (p, len(names)). Two hemispheres get a file each, and the left one is returned."""
        return self._named(stem, values, names, dtype=dtype, intent=intent)

    def series(self, stem: Path, values: Array, tr: float | None) -> Path:
        """`values` is (T, p)."""
        return self._named(stem, values.T, None, tr=tr)

    def _named(self, stem: Path, values: Array, names: Sequence[str] | None, **how: Any) -> Path:
        if not isinstance(self.space, Hemispheres):
            return self.write(stem.with_name(stem.name + self.suffix(names is None)), values, names, **how)
        left, _ = (
            side._named(stem.with_name(stem.name + mark), values[rows], names, **how)
            for mark, (side, rows) in zip(HEMISPHERES, self.sides(), strict=True)
        )
        return left

    def read(self, stem: Path) -> Array | None:
        """Return (p, n), the maps that `maps` wrote, or None if their file is absent."""
        if isinstance(self.space, Hemispheres):
            sides = zip(HEMISPHERES, self.sides(), strict=True)
            left, right = (side.read(stem.with_name(stem.name + mark)) for mark, (side, _) in sides)
            return None if left is None or right is None else np.vstack([left, right])
        if not (path := stem.with_name(stem.name + self.suffix())).exists():
            return None
        if isinstance(self.space, Regions):
            with path.open(encoding="utf-8", errors="replace") as file:
                return np.array([line.split("\t")[1:] for line in file][1:], float)
        return np.column_stack([volume.reshape(-1)[self.index] for volume in open_image(path).volumes()])

    def sides(self) -> list[tuple["MapWriter", Array]]:
        """A writer for each hemisphere, with the rows that are its own."""
        assert isinstance(self.space, Hemispheres)
        left, first = self.index < self.space.left.size, self.space.left.size
        return [
            (MapWriter(self.space.left, self.index[left]), left),
            (MapWriter(self.space.right, self.index[~left] - first), ~left),
        ]

    def image(self, values: Array, names: Sequence[str] | None, tr: float | None = None) -> Any:
        """Return (p, n) `values` as a nibabel image, a pair of them for two hemispheres, or a DataFrame for regions."""
        space = self.space
        if isinstance(space, Hemispheres):
            return tuple(side.image(values[rows], names, tr) for side, rows in self.sides())
        if isinstance(space, Regions):
            import pandas as pd

            return pd.DataFrame(values, pd.Index(element_names(space, self.index), name="region"), names)
        if isinstance(space, Grid):
            header = _header(space, values, np.float32, tr)
            kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
            return kind(space.fill(self.index, values), space.affine, header)
        full = np.zeros((values.shape[1], space.size), np.float32)
        full[:, self.index] = values.T
        return _cifti(space, full, names, tr) if isinstance(space, Cifti) else _surface(space, full, names, tr)

    def write(
        self,
        path: Path,
        values: Array,
        names: Sequence[str] | None,
        dtype: Any = np.float32,
        intent: str = "none",
        tr: float | None = None,
    ) -> Path:
        space, columns = self.space, values if values.ndim > 1 else values[:, None]
        if isinstance(space, Grid):
            write_nifti(path, space, self.index, values, dtype, intent, tr)
        elif isinstance(space, Regions):
            regions = element_names(space, self.index)
            if names:
                write_matrix(path, columns, "region", regions, names, SHORT if len(names) > 1 else EXACT)
            else:
                write_rows(path, regions, columns.T)
        else:
            self.image(columns, names, tr).to_filename(path)
        return path


def chosen_image(name: str, made: Mapping[str, Callable[[], Array]], voxels: MapWriter, nodes: Sequence[str]) -> Any:
    """Return the image that is called `name`, among those that a result can have `made`."""
    if not isinstance(name, str) or name not in made:
        raise UsageError(f"There is no image {name!r} here. Choose among: {', '.join(made) or 'none'}.")
    values = made[name]()
    if values.ndim > 1:
        return voxels.image(values, nodes)
    return voxels.image(values if isinstance(voxels.space, Grid) else values[:, None], [name])
