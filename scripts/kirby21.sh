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

mask() { "$plds" mask "${scans[0]}" "$@" -o "$out/mask.nii.gz" --overwrite; }
if [ $# -eq 3 ]; then
  mask --roi "$3"
elif ! mask --region motor; then
  echo "The Harvard-Oxford mask could not be made, so the mask is --region precentral instead." >&2
  mask --region precentral
fi
shared=(--config kirby21 --mask "$out/mask.nii.gz")
d=$("$plds" select-dim "${scans[@]}" "${shared[@]}" --plot "$out/scree.png" --overwrite)
echo "d = $d"
"$plds" batch "${scans[@]}" "${shared[@]}" -d "$d" -o "$out/fits" --jobs "${JOBS:-1}"
"$plds" compare "$out/fits" -o "$out/comparison" --overwrite
