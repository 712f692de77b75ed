# The smallest run from a simulation to a calibrated map: for trying a cluster, or the studies.
output: results/tiny

simulation:
  scan: {ring_step: 100, sample_rate_hz: 1.0103}
  sky: {nside: 8} # No finer than the solvers' pixels.
  noise: {alpha: 1, f_knee: 0.1}

rings: {nside: 16}
destriping:
  nside: 8
  mask: {masked_fraction: 0.05, rank_by: intensity}
calibration:
  nside: 8
  mask: {masked_fraction: 0.2, rank_by: intensity}

studies: {realizations: 3, gain_realizations: 20, covariance_realizations: 50, variations: 2}

monte_carlo: {method: linear}
