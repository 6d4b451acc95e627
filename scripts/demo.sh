#!/usr/bin/env bash
# Simulate a small test-retest study in MNI space, and take it through the main commands. Usage: demo.sh [FOLDER]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
if [ -z "${PLDS:-}" ]; then
  bash "$root/scripts/setup.sh"
  PLDS="$root/.venv/bin/plds"
fi
mkdir -p "${1:-demo-output}"
cd "${1:-demo-output}"

plds() { printf '\n$ plds %s\n' "$*" >&2; command "$PLDS" "$@" --overwrite; }

plds simulate -o study --realistic --n-subjects 6 -d 6 --seed 1
cp study/sub-01_ses-1_task-rest_bold.nii.gz scan.nii.gz
cp study/sub-01_ses-2_task-rest_bold.nii.gz retest.nii.gz

plds mask scan.nii.gz --roi study/mask.nii.gz -o motor.nii.gz
d=$(plds select-dim scan.nii.gz --mask motor.nii.gz --plot scree.png)
plds fit scan.nii.gz --mask motor.nii.gz --report
plds predict scan.plds --steps 5
plds predict scan.plds --steps 5 --scan retest.nii.gz
plds batch study --mask motor.nii.gz -d "$d" -o fits
plds compare fits/*.plds -o comparison
plds group study --mask motor.nii.gz -d "$d" -o cohort
plds contrast cohort --design study/participants.tsv --effect group -o by_group

printf '\nOpen %s\n and %s\n' "$PWD/scan.plds/report.html" "$PWD/comparison/report.html"
