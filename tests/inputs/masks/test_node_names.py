"""Tables of names as atlases ship them and people save them, and label images that are not what they seem."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import plds_cli as plds
from plds_cli.inputs.masks.node_names import read_node_names
from tests.support import cli, refused

NAMES = {1: "Insula", 2: "Area 4 left", 3: "Vermis 3"}
FSL = "<?xml version='1.0' encoding='ISO-8859-1'?><atlas><header><type>{}</type></header><data>{}</data></atlas>"
TABLES = {
    "sorted": "parcel_no,name\n2,Area 4 left\n1,Insula\n3,Vermis 3",
    "name first": "Region;Value\nArea 4 left;2\nInsula;1\nVermis 3;3",
    "no header": "Area 4 left\t2\nInsula\t1\nVermis 3\t3",
    "title": "My atlas\nversion two\nID\tNAME\n2\tArea 4 left\n1\tInsula\n3\tVermis 3",
    "row numbers": '"","roi","name"\n1,2,Area 4 left\n2,1,Insula\n3,3,Vermis 3',
    "counted": "order,label,name\n1,2,Area 4 left\n2,1,Insula\n3,3,Vermis 3",
    "networks": "id,parcel,network,color\n1,Insula,Salience,#f00\n2,Area 4 left,Motor,#0f0\n3,Vermis 3,Other,#00f",
    "unheaded networks": "1,Insula,Salience\n2,Area 4 left,Motor\n3,Vermis 3,Motor",
    "sizes": "voxels,index,name\n410,1,Insula\n77,2,Area 4 left\n95,3,Vermis 3",
    "digits": "1 Insula\n2 Area 4 left\n3 Vermis 3",
    "freesurfer": "#No. Label Name: R G B A\n1 Insula 1 2 3 0\n2 Area 4 left 9 8 7 0\n3 Vermis 3 4 5 6 0",
    "aal": "1 Insula 2001\n2 Area 4 left 2002\n3 Vermis 3 2101",
    "itk-snap": '1 9 0 0 1 1 1 "Insula"\n2 8 0 0 1 1 1 "Area 4 left"\n3 7 0 0 1 1 1 "Vermis 3"',
    "fsl": FSL.format("Probabilistic", "".join(f'<label index="{k - 1}">{name}</label>' for k, name in NAMES.items())),
    "fsl labels": FSL.format("Label", "".join(f'<label index="{k}">{name}</label>' for k, name in NAMES.items())),
}


@pytest.mark.parametrize("text", TABLES.values(), ids=TABLES)
def test_every_label_gets_its_own_name(text):
    Path("names.txt").write_text(text)
    assert read_node_names(Path("names.txt"), (1, 2, 3)) == NAMES


def test_two_columns_that_could_be_the_labels_are_refused():
    Path("names.txt").write_text("a,b,name\n1,2,x\n3,1,y\n2,3,z")
    with pytest.raises(plds.PldsError, match="columns 1 and 2 both"):
        read_node_names(Path("names.txt"), (1, 2, 3))


def test_columns_headed_by_labels_are_named_by_label(rng):
    np.savetxt("scan.1D", rng.standard_normal((40, 3)), delimiter="\t", header="#3\t#1\t#2", comments="")
    Path("names.txt").write_text(TABLES["sorted"])
    assert plds.fit("scan.1D", nodes="columns", node_names="names.txt").node_names == [NAMES[k] for k in (3, 1, 2)]


@pytest.fixture
def labels(scene):
    return np.broadcast_to(np.arange(12)[:, None, None] // 4 + 1.0, scene.mask.shape)


def test_a_general_colour_table_gets_no_warning(scene, labels):
    Path("lut.txt").write_text("".join(f"{k} area-{k} {k % 256} 0 0 0\n" for k in range(900)))
    fit = plds.fit("scan.nii.gz", mask="mask.nii.gz", nodes=scene.save("atlas.nii", labels), node_names="lut.txt")
    assert (fit.node_names, fit.info["warnings"]) == (["area-1", "area-2", "area-3"], [])


def test_interpolated_and_stacked_labels_are_refused_and_one_of_a_stack_can_be_picked(scene, labels):
    line = "fit scan.nii.gz --mask mask.nii.gz -o out --nodes"
    refused(line, scene.save("blurred.nii", ndimage.shift(labels, (0.4, 0, 0), order=1)), says="interpolated")
    refused(line, scene.save("stack.nii", np.stack([labels, np.minimum(labels, 2)], axis=3)), says="--node-map")
    cli(line, "stack.nii", "--node-map", 2)
    assert plds.load_fit("out").dim == 2
    assert plds.fit("scan.nii.gz", nodes=scene.save("one.nii", 5 * ndimage.gaussian_filter(labels, 3))).dim == 1


def test_a_dlabel_of_several_maps_lists_them_and_its_names_say_what_is_a_region(rng):
    axis = nib.cifti2.BrainModelAxis.from_mask(np.ones(30, bool), "CortexLeft")
    nib.Cifti2Image(rng.standard_normal((40, 30)), (nib.cifti2.SeriesAxis(0, 1, 40), axis)).to_filename(
        "a.dtseries.nii"
    )
    tables = [dict(enumerate((name, (0, 0, 0, 1)) for name in own)) for own in (["V1", "???", "M1"], ["???", "a", "b"])]
    keys = np.tile(np.arange(30) // 10, (2, 1)).astype(np.float32)
    nib.Cifti2Image(keys, (nib.cifti2.LabelAxis(["areas", "nets"], tables), axis)).to_filename("a.dlabel.nii")
    refused("fit a.dtseries.nii --nodes a.dlabel.nii -o out", says=["1 (areas), 2 (nets)", "--node-map"])
    fit = plds.fit("a.dtseries.nii", nodes="a.dlabel.nii", node_map="areas")
    assert fit.node_names == ["V1", "M1"]
    assert (fit.C != 0).sum(axis=0).tolist() == [10, 10] and fit.C[0, 0] and not fit.C[10].any()
