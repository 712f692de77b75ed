# A LiteBIRD-like year: a spin axis that precesses, a half-wave plate, and short baselines.
# It is thinned to run in about a minute, and the plate is slowed to suit the low sampling rate.
output: results/litebird

detectors:
  - {name: 0T, efficiency: 1, frequency_ghz: 140}
  - {name: 0B, efficiency: 1, frequency_ghz: 140}
  - {name: 1T, efficiency: 1, frequency_ghz: 140}
  - {name: 1B, efficiency: 1, frequency_ghz: 140}

simulation:
  seed: 1
  scan:
    days: 365
    ring_step: 15 # One stretch of 48 minutes in so many.
    sample_rate_hz: 1
    spin_period_s: 1200
    opening_deg: 50
    precession_period_s: 11540.88
    precession_deg: 45
    hwp_rpm: 5.9 # Leave it out for no plate.
  noise: {sigma: 10.0e-6, alpha: 1, f_knee: 0.03}
  focal_plane:
    0T: {angle_deg: 0, true_gain: 1.02}
    0B: {angle_deg: 90, true_gain: 0.97}
    1T: {angle_deg: 45, true_gain: 1.01}
    1B: {angle_deg: 135, true_gain: 0.99}

solar_dipole: planck2018

rings: {nside: 32, frame: galactic}

destriping:
  baseline_s: 4
  noise: {alpha: 1, f_knee: 0.03}

calibration: {method: joint}
