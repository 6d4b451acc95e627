# Kirby21 rest, after motion correction and registration to MNI space. Leaves d to the data.
tr: 2.0
high-pass: 0.01
