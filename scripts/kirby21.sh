#!/usr/bin/env bash
# From a folder of registered KKI2009-NN-fMRI.nii.gz files to test-retest figures. See docs/kirby21.md.
set -euo pipefail
if [ $# -lt 2 ] || [ $# -gt 3 ]; then
  echo "Usage: [JOBS=N] $0 SCAN_FOLDER OUTPUT_FOLDER [ROI]   (the ROI defaults to the precentral gyrus)" >&2
  exit 2
fi
plds=${PLDS:-plds} out=$2

shopt -s nullglob
scans=("$1"/KKI2009-??-fMRI.nii.gz)
if [ ${#scans[@]} -lt 2 ]; then
  echo "Error: $1 has ${#scans[@]} KKI2009-NN-fMRI.nii.gz files, and a comparison needs two. Check the folder." >&2
  exit 1
fi
if [ $# -eq 3 ]; then region=(--roi "$3"); else region=(--region motor); fi

"$plds" mask "${scans[0]}" "${region[@]}" -o "$out/mask.nii.gz" --overwrite
shared=(--config kirby21 --mask "$out/mask.nii.gz")
d=$("$plds" select-dim "${scans[@]}" "${shared[@]}" --plot "$out/scree.png" --overwrite)
echo "d = $d"
"$plds" batch "${scans[@]}" "${shared[@]}" -d "$d" -o "$out/fits" --jobs "${JOBS:-1}"
"$plds" compare "$out"/fits/*.plds -o "$out/comparison" --overwrite
