# The analysis of Tristram et al. 2011 at its full size: 4 detectors, 380 days at 180 Hz, and
# 2.4e10 samples, each of them simulated. docs/performance.md has its time, memory and disk.
output: results/paper

detectors: # The first gains are 5% off the true ones, which are 1.
  - {name: 143-1a, efficiency: 0.83, sigma: 589.0e-6, gain: 1.05}
  - {name: 143-1b, efficiency: 0.85, sigma: 589.0e-6, gain: 0.95}
  - {name: 143-3a, efficiency: 0.84, sigma: 589.0e-6, gain: 0.95}
  - {name: 143-3b, efficiency: 0.90, sigma: 589.0e-6, gain: 1.05}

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
