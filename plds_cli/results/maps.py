"""Values per voxel, written in the kind of file that the scan came in."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from plds_cli.inputs.files import gzip_module
from plds_cli.inputs.spaces import Cifti, Grid, Regions, Space, Surface, element_names
from plds_cli.model.core.records import Array
from plds_cli.results.text import write_matrix, write_rows


def _display_range(values: Array) -> tuple[float, float]:
    sample = values.ravel()[:: 1 + values.size // 200_003]
    top = float(np.percentile(np.abs(sample), 99.5) or np.abs(values).max())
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


def _write_cifti(path: Path, space: Cifti, full: Array, names: Sequence[str] | None, tr: float | None) -> None:
    rows = nib.cifti2.ScalarAxis(names) if names else nib.cifti2.SeriesAxis(0, tr or 1, len(full))
    image = nib.Cifti2Image(full, (rows, space.axis))
    kind = ("ConnDense" if space.dense else "ConnParcel") + ("Scalar" if names else "Series")
    image.nifti_header.set_intent(kind.replace("ParcelScalar", "ParcelScalr").replace("ParcelSeries", "ParcelSries"))
    image.to_filename(path)


def _write_gifti(path: Path, space: Surface, full: Array, names: Sequence[str] | None, tr: float | None) -> None:
    about = [{"Name": name} for name in names] if names else [{"TimeStep": str(tr)} if tr else {}] * len(full)
    intent = "none" if names else "time series"
    arrays = [nib.gifti.GiftiDataArray(row, intent, meta=meta) for row, meta in zip(full, about, strict=True)]
    meta = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": space.structure} if space.structure else {})
    nib.GiftiImage(darrays=arrays, meta=meta).to_filename(path)


@dataclass(frozen=True)
class MapWriter:
    """Writes values for the elements `index` of `space`. Others are 0 in an image and absent from a table."""

    space: Space
    index: Array

    def suffix(self, series: bool = False) -> str:
        if isinstance(self.space, Cifti):
            return f".{'d' if self.space.dense else 'p'}{'tseries' if series else 'scalar'}.nii"
        return {"volume": ".nii.gz", "gifti": ".func.gii", "table": ".tsv"}[self.space.kind]

    def maps(
        self, stem: Path, values: Array, names: Sequence[str], dtype: Any = np.float32, intent: str = "none"
    ) -> Path:
        """`values` is (p,) or (p, len(names))."""
        return self.write(stem.with_name(stem.name + self.suffix()), values, names, dtype, intent)

    def series(self, stem: Path, values: Array, tr: float | None) -> Path:
        """`values` is (T, p)."""
        return self.write(stem.with_name(stem.name + self.suffix(series=True)), values.T, None, tr=tr)

    def write(
        self,
        path: Path,
        values: Array,
        names: Sequence[str] | None,
        dtype: Any = np.float32,
        intent: str = "none",
        tr: float | None = None,
    ) -> Path:
        space, columns = self.space, values.reshape(len(self.index), -1)
        if isinstance(space, Grid):
            write_nifti(path, space, self.index, values, dtype, intent, tr)
        elif isinstance(space, Regions):
            regions = element_names(space, self.index)
            if names:
                write_matrix(path, columns, "region", regions, names)
            else:
                write_rows(path, regions, columns.T.tolist())
        else:
            full = np.zeros((columns.shape[1], space.size), np.float32)
            full[:, self.index] = columns.T
            if isinstance(space, Cifti):
                _write_cifti(path, space, full, names, tr)
            else:
                _write_gifti(path, space, full, names, tr)
        return path
