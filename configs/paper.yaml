# The recipe of Chen et al. (2015), for reproducing it. The defaults recover maps and graphs better.
start: paper
rotation: none
outliers: none
penalize-diagonal: true
lambda-a: 1e-5
lambda-c: 1e-5
max-iter: 30
tol: 0
dim-from: mean
