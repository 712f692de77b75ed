# The total-power 217 GHz bolometer of Tristram et al. 2011, at full size: 380 days at 180 Hz.
# The paper gives no noise level for it, so it has that of the 143 GHz detectors.
output: results/paper_217

detectors: # The first gain is 5% off the true one, which is 1.
  - {name: 217-1, efficiency: 0, sigma: 589.0e-6, gain: 1.05}

simulation:
  seed: 1
  scan: {days: 380, ring_step: 1, sample_rate_hz: 180}
  sky: {nside: 2048}
  noise: {alpha: 1, f_knee: 0.1}

solar_dipole: wmap5

rings: {nside: 2048, frame: galactic}

destriping:
  nside: 512
  mask: {masked_fraction: 0.05, rank_by: intensity}

calibration:
  method: per_detector
  calibrator: non_stationary
  nside: 512
  mask: {masked_fraction: 0.2, rank_by: intensity}

maps: {nside: 1024}

monte_carlo: {method: linear}
