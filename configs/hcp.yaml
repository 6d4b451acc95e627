# HCP young-adult rest: volumes, dtseries, ptseries or region tables. HCP's own cleaning is as gentle as a detrend.
tr: 0.72
detrend: true
