"""Where the columns of a scan live. Each kind of space numbers its elements from 0; a grid does so in C order."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from plds_cli.model.core.lattice import Lattice
from plds_cli.model.core.records import Array

SCANNER, ALIGNED, TALAIRACH, MNI = 1, 2, 3, 4  # NIfTI transform codes
MM_PER_UNIT, VOXEL_MM = {"micron": 1e-3, "meter": 1e3}, (0.02, 50)
MNI_BOXES = np.array(
    [
        [(-90, -126, -72), (90, 90, 108)],
        [(-78, -112, -70), (78, 76, 85)],
        [(-78, -112, -50), (78, 76, 85)],
        [(-96, -132, -78), (96, 96, 114)],
    ]
)


@dataclass(frozen=True, eq=False)
class Grid:
    kind: ClassVar[str] = "volume"
    unit: ClassVar[str] = "voxels"

    shape: tuple[int, ...]
    affine: Array
    qform: Array
    sform: Array
    qform_code: int
    sform_code: int
    units: tuple[str, ...]  # of space and of time
    foreign: bool = False  # known not to be the adult MNI template's space, whatever the header says

    @classmethod
    def of(cls, shape: tuple[int, ...], affine: Array, code: int) -> "Grid":
        affine = np.asarray(affine, float)
        return cls(tuple(shape), affine, affine, affine, code, code, ("mm", "sec"))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def zooms(self) -> Array:
        """In mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0) * self.mm

    @property
    def mm(self) -> float:
        """The mm in one unit of the affine. A header's unit counts only if the voxels then have a possible size."""
        factor = MM_PER_UNIT.get(self.units[0], 1.0)
        return factor if VOXEL_MM[0] <= factor * np.abs(self.affine[:3, :3]).max() <= VOXEL_MM[1] else 1.0

    @property
    def code(self) -> int:
        return self.sform_code or self.qform_code

    @property
    def in_mni(self) -> bool:
        """Whether the header says MNI, or the field of view is that of FSL's, SPM's or fMRIPrep's MNI template."""
        corners = np.sort(self.positions(np.array([0, self.size - 1])), axis=0)
        boxed = not self.oblique and any(np.abs(corners - box).max() <= self.zooms.max() for box in MNI_BOXES)
        return (self.code == MNI or boxed) and not self.foreign

    @property
    def oblique(self) -> bool:
        return bool(((np.abs(self.affine[:3, :3]) * self.mm > 1e-3 * self.zooms).sum(axis=0) > 1).any())

    def voxels(self, index: Array) -> Array:
        return np.column_stack(np.unravel_index(index, tuple(self.shape)))

    def positions(self, index: Array) -> Array:
        """Return (n, 3), in mm."""
        return (self.voxels(index) @ self.affine[:3, :3].T + self.affine[:3, 3]) * self.mm

    def fill(self, index: Array, values: Array, dtype: Any = np.float32) -> Array:
        """Return a volume that holds `values` at `index`, and zero elsewhere."""
        volume = np.zeros((self.size, *values.shape[1:]), dtype)
        volume[index] = values
        return volume.reshape(*self.shape, *values.shape[1:])

    def __str__(self) -> str:
        from nibabel.orientations import aff2axcodes

        sizes, origin = ("×".join(f"{x:.4g}" for x in self.zooms), ", ".join(f"{x:.5g}" for x in self.affine[:3, 3]))
        axes = "".join(str(axis) for axis in aff2axcodes(self.affine))
        space = {0: "no", SCANNER: "scanner", ALIGNED: "aligned"}.get(self.code, "template")
        return (
            f"{'×'.join(map(str, self.shape))} at {sizes} mm, {axes}{', oblique' * self.oblique}, "
            f"origin ({origin}), {space} space"
        )


@dataclass(frozen=True, eq=False)
class Cifti:
    kind: ClassVar[str] = "cifti"
    unit: ClassVar[str] = "grayordinates"

    axis: Any  # nibabel's BrainModelAxis or ParcelsAxis

    @property
    def size(self) -> int:
        return len(self.axis)

    @property
    def dense(self) -> bool:
        return hasattr(self.axis, "vertex")

    def __str__(self) -> str:
        return f"CIFTI with {self.size} {'grayordinates' if self.dense else 'parcels'}"


@dataclass(frozen=True, eq=False)
class Surface:
    kind: ClassVar[str] = "gifti"
    unit: ClassVar[str] = "vertices"

    size: int
    structure: str  # such as CortexLeft; empty when the file does not say
    freesurfer: bool = False  # stored as MGZ, not GIFTI

    def __str__(self) -> str:
        return f"a surface of {self.size} vertices {self.structure}".strip()


@dataclass(frozen=True, eq=False)
class Hemispheres:
    """Two surfaces as one space: the left side's vertices, then the right's."""

    kind: ClassVar[str] = "hemispheres"
    unit: ClassVar[str] = "vertices"

    left: Surface
    right: Surface

    @property
    def size(self) -> int:
        return self.left.size + self.right.size

    def __str__(self) -> str:
        return f"two hemispheres of {self.left.size} and {self.right.size} vertices"


@dataclass(frozen=True, eq=False)
class Parcellation:
    """The atlas that a table came from."""

    space: "Space"
    columns: Array  # for each of its elements, 1 + the table's column, or 0


@dataclass(frozen=True, eq=False)
class Regions:
    kind: ClassVar[str] = "table"
    unit: ClassVar[str] = "regions"

    names: tuple[str, ...]  # the table's own headings, by which tables are matched
    named: bool = True
    titles: tuple[str, ...] | None = None  # what the results call the columns, if not by their headings
    atlas: Parcellation | None = None

    @classmethod
    def numbered(cls, count: int) -> "Regions":
        return cls(tuple(f"region_{i:0{len(str(count - 1))}d}" for i in range(count)), named=False)

    @property
    def size(self) -> int:
        return len(self.names)

    def __str__(self) -> str:
        return f"a table of {self.size} regions"


Space = Grid | Cifti | Surface | Hemispheres | Regions


def is_image(space: Space) -> bool:
    """Whether the elements are voxels or vertices, and not regions or parcels."""
    return space.dense if isinstance(space, Cifti) else not isinstance(space, Regions)


def element_names(space: Space, index: Array) -> list[str]:
    """Return the names of a table's regions or a CIFTI file's parcels. Other elements have none."""
    if isinstance(space, Regions):
        return [(space.titles or space.names)[i] for i in index]
    return space.axis.name[index].tolist() if isinstance(space, Cifti) and not space.dense else []


def neighbours(grid: Grid, index: Array) -> Array:
    """Return (n, 2), the positions in `index` of each pair of voxels that share a face."""
    voxels = grid.voxels(index)
    voxels -= voxels.min(axis=0)
    rows = np.full(voxels.max(axis=0) + 1, -1, np.int32)
    rows[tuple(voxels.T)] = np.arange(len(index))
    pairs = []
    for axis in range(3):
        layers = np.moveaxis(rows, axis, 0)
        both = (layers[:-1] >= 0) & (layers[1:] >= 0)
        pairs.append(np.column_stack([layers[:-1][both], layers[1:][both]]))
    return np.concatenate(pairs)


def lattice(space: Space, index: Array) -> Lattice | None:
    """Return which voxels are neighbours, or None without a grid."""
    if not isinstance(space, Grid):
        return None
    return Lattice(neighbours(space, index), len(index), float(np.prod(space.zooms) ** (1 / 3)))
