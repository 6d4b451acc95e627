"""The one rule for matching an image, a surface or a table to the space of a scan."""

import re
from collections import Counter
from itertools import product

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.bids import entities, in_own_space
from plds_cli.inputs.scans.images import Source, as_surface
from plds_cli.inputs.spaces import ALIGNED, Cifti, Grid, Hemispheres, Regions, Space, Surface
from plds_cli.inputs.tables.values import counts_up
from plds_cli.model.core.records import Array

ROUNDING_MM = 0.01


def nearest_voxels(source: Grid, target: Grid, index: Array) -> Array:
    """Return the voxel of `source` that holds each voxel `index` of `target`, or -1 outside it."""
    mapping = np.linalg.solve(source.affine, target.affine)
    if source.shape == target.shape and np.abs(mapping - np.eye(4)).max() * sum(source.shape) < 0.1:
        return index
    # Ties between two voxels break towards the same side of the head, however the source is stored.
    nudge = 1e-4 * np.sign(source.affine[:3, :3].sum(axis=0))
    voxels = np.rint(target.voxels(index) @ mapping[:3, :3].T + mapping[:3, 3] + nudge).astype(int)
    inside = ((voxels >= 0) & (voxels < source.shape)).all(axis=1)
    return np.where(inside, np.ravel_multi_index(tuple(voxels.T), source.shape, mode="clip"), -1)


def same_lattice(source: Grid, target: Grid) -> bool:
    """Whether both hold the same points, perhaps flipped or with axes swapped."""
    corners = np.ravel_multi_index(tuple(np.array(list(product(*((0, n - 1) for n in target.shape)))).T), target.shape)
    source_corners = nearest_voxels(source, target, corners)
    mapping = np.rint(np.linalg.solve(source.affine, target.affine)[:3, :3])
    if (
        source.size != target.size
        or (source_corners < 0).any()
        or (np.abs(mapping).sum(axis=0) != 1)[np.array(target.shape) > 1].any()
    ):
        return False
    return bool(
        np.linalg.norm(
            source.positions(source_corners) * (target.mm / source.mm) - target.positions(corners), axis=1
        ).max()
        < ROUNDING_MM
    )


def _numbered(names: tuple[str, ...]) -> list[tuple[str, int]]:
    """Return each name with its count so far. A column's number and a label of that number are the same name."""
    seen: Counter[str] = Counter()
    names = tuple(re.sub(r"^(?:region_)?0*([0-9]+?)(?:\.0)?$", r"\1", name) for name in names)
    return [(name, seen.update([name]) or seen[name]) for name in names]


def locate(source: Space, target: Space, index: Array) -> Array | None:
    """Return where the elements `index` of `target` are in `source`, or None if the two are different spaces."""
    if isinstance(source, Grid) and isinstance(target, Grid):
        return nearest_voxels(source, target, index) if same_lattice(source, target) else None
    if source.size != target.size:
        return None
    if isinstance(source, Regions) and isinstance(target, Regions):
        if source.names == target.names:
            return index
        position, wanted = {key: i for i, key in enumerate(_numbered(source.names))}, _numbered(target.names)
        if set(wanted) == set(position):
            return np.array([position[key] for key in wanted])[index]
        counted = [not space.named or counts_up(list(space.names)) for space in (source, target)]
        labelled = all(space.named and space.names[0].isdecimal() for space in (source, target))
        return index if any(counted) and not labelled else None
    if isinstance(source, Cifti) and isinstance(target, Cifti):
        return index if source.axis is target.axis or source.axis == target.axis else None
    if isinstance(source, Surface) and isinstance(target, Surface):
        return index if len({source.structure, target.structure} - {""}) <= 1 else None
    if isinstance(source, Hemispheres) and isinstance(target, Hemispheres):
        return index if source.left.size == target.left.size else None
    return None


def require_same(source_name: object, source: Space, target_name: object, target: Space, index: Array) -> Array:
    source_index = locate(source, target, index)
    if source_index is None:
        fix = "Give both the same regions" if isinstance(source, Regions) else "Put both on one grid first"
        raise PldsError(f"{source_name} ({source}) and {target_name} ({target}) are on different grids. {fix}.")
    return source_index


def misplaced(image: Source, name: object, space: Space, trouble: str) -> PldsError:
    return PldsError(
        f"{image.path} ({image.space}) {trouble} {name} ({space}).\n"
        f"Registration may be missing. If the two do line up, add --resample-mask.{_two_headers(image, name, space)}"
    )


def _is_unplaced(grid: Grid) -> bool:
    """Return whether the affine is only a scale, with the origin at the first voxel, or MATLAB's one before it."""
    origin = np.linalg.solve(grid.affine[:3, :3], -grid.affine[:3, 3])
    return not grid.oblique and (np.allclose(origin, 0) or np.allclose(origin, -1))


def _two_headers(image: Source, name: object, space: Space) -> str:
    """Return a sentence on either file if its qform and sform disagree, where the other may follow its qform."""
    said = ""
    for title, grid, other in ((name, space, image.space), (image.path, image.space, space)):
        if isinstance(grid, Grid) and isinstance(other, Grid) and grid.qform_code and grid.sform_code:
            corners = np.array([[*corner, 1] for corner in product(*((0, n - 1) for n in grid.shape))])
            apart = np.linalg.norm(corners @ (grid.qform - grid.sform).T, axis=1).max() * grid.mm
            if apart > grid.zooms.min() / 2 and (
                grid.qform_code == grid.sform_code or np.allclose(grid.qform, other.affine, atol=ROUNDING_MM)
            ):
                said += f" The qform and the sform of {title} disagree by {apart:.3g} mm, and the sform was used."
    return said


def _onto_cifti(values: Array, source: Space, target: Cifti) -> Array | None:
    """Return a hemisphere's ROI, a volume or another dense CIFTI file, on the grayordinates of `target`.

    They are matched by structure and vertex, or by voxel. It is None where they cannot be.
    """
    axis, result = target.axis, np.zeros(target.size)
    if isinstance(source, Grid):
        if axis.affine is None or not (in_volume := axis.volume_mask).any():
            return None
        grid = Grid.of(axis.volume_shape, axis.affine, ALIGNED)
        places = nearest_voxels(source, grid, np.ravel_multi_index(tuple(axis.voxel[in_volume].T), grid.shape))
        result[in_volume] = np.where(places >= 0, values[places], 0)
        return result if same_lattice(source, grid) or source.code >= ALIGNED else None
    if isinstance(source, Surface):
        names = [name for name, count in axis.nvertices.items() if count == source.size]
        if source.structure:
            names = [name for name in names if name.replace("_", "").endswith(source.structure.upper())]
        if len(names) != 1:
            return None
        inside = axis.name == names[0]
        result[inside] = values[axis.vertex[inside]]
        return result
    if not (isinstance(source, Cifti) and source.dense):
        return None
    if any(axis.nvertices.get(name, count) != count for name, count in source.axis.nvertices.items()):
        return None
    if axis.affine is not None and source.axis.affine is not None and not np.allclose(axis.affine, source.axis.affine):
        return None
    source_keys, wanted = (
        zip(a.name, a.vertex.tolist(), map(tuple, a.voxel.tolist()), strict=True) for a in (source.axis, axis)
    )
    known = dict(zip(source_keys, values, strict=True))
    return np.array([known.get(key, 0.0) for key in wanted])


def onto_space(
    values: Array, image: Source, name: object, space: Space, resample: bool, one_of_several: bool = False
) -> Array:
    """Return the flat `values` of a mask or atlas `image` on the space of the scan `name`, which is never resampled."""
    everywhere = np.arange(space.size)
    if isinstance(space, Surface | Hemispheres) and (flat := as_surface(image)) is not image:
        values, image = values.reshape(getattr(image.space, "shape", -1)).ravel("F"), flat
    if (source_index := locate(image.space, space, everywhere)) is not None:
        return values[source_index]
    if isinstance(space, Cifti) and space.dense and (matched := _onto_cifti(values, image.space, space)) is not None:
        if isinstance(image.space, Grid):
            log.warn(f"{image.path} is a volume, so it covers only the voxels of {name}, and none of its cortex.")
        return matched
    if isinstance(space, Hemispheres) and isinstance(image.space, Surface):
        for side, before in ((space.left, 0), (space.right, space.left.size)):
            if (image.space.structure, image.space.size) == (side.structure, side.size):
                if not one_of_several:
                    log.warn(f"{image.path} covers one hemisphere, so the other side of {name} is left out of it.")
                return np.pad(values, (before, space.size - side.size - before))
    if not (isinstance(space, Grid) and isinstance(image.space, Grid)):
        raise PldsError(
            f"{image.path} ({image.space}) does not match {name} ({space}). "
            "Use a file on the same mesh and hemisphere, that says which structure it is."
        )
    apart = np.abs(np.linalg.solve(space.affine, image.space.affine) - np.eye(4)).max() > 1.5 or not np.allclose(
        image.space.zooms, space.zooms, 0.01
    )  # by more than a voxel, or in their size
    if apart and not resample and image.space.shape == space.shape and _is_unplaced(image.space) != _is_unplaced(space):
        lost, whole = (image.path, name) if _is_unplaced(image.space) else (name, image.path)
        raise PldsError(
            f"{lost} has the shape of {whole}, but a header that does not place it in space, as when it was saved "
            f"with an identity affine. If the two line up, copy the header, as with 'fslcpgeom {whole} {lost} -d'."
        )
    if not resample and (
        space.code < ALIGNED or space.oblique or not (image.space.code >= ALIGNED or image.space.in_mni)
    ):
        raise misplaced(image, name, space, "is on another grid than")
    if not resample and in_own_space(str(name)) != in_own_space(image.path):
        other = space if in_own_space(image.path) else image.space
        if (
            other.code > ALIGNED
            or other.in_mni
            or "space" in entities(str(name) if in_own_space(image.path) else image.path)
        ):
            trouble = (
                "is in the subject's own space, unlike"
                if in_own_space(image.path)
                else "is in a template's space, unlike"
            )
            raise misplaced(image, name, space, trouble)
    source_index = nearest_voxels(image.space, space, everywhere)
    result = np.where(source_index >= 0, values[source_index], 0)
    log.warn(
        f"{image.path} was resampled from its grid ({image.space}; {np.count_nonzero(values)} voxels) "
        f"to the scan's ({space}; {np.count_nonzero(result)} voxels).{_two_headers(image, name, space)}"
    )
    return result
