# The gains' scatter under the paper's four noise models, at its depth but a low resolution.
output: results/scatter

simulation:
  scan: {ring_step: 40, sample_rate_hz: 2.0103}

rings: {nside: 32}
destriping:
  mask: {masked_fraction: 0.05, rank_by: intensity}
calibration:
  method: per_detector
  mask: {masked_fraction: 0.2, rank_by: intensity}

monte_carlo:
  realizations: 200
  method: linear
  spectra: false
  noise:
    - white
    - {alpha: 2, f_knee: 0.01}
    - {alpha: 2, f_knee: 0.1}
    - {alpha: 1, f_knee: 0.1}
