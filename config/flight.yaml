# Four of Planck-HFI's 143 GHz bolometers, with the faults of flight data, thinned to one ring in 15.
# Noise, angles, efficiencies and time constants are the Planck Collaboration's figures, from the
# instrument model of SRoll. The errors are made up, at the sizes that HFI found.
output: results/flight

# sigma keeps each bolometer's depth: at 180 Hz it is 756, 1156, 827 and 785 µK.
detectors:
  - {name: 143-1a, efficiency: 0.832, frequency_ghz: 143, sigma: 97.7e-6, gain: 1.05}
  - {name: 143-1b, efficiency: 0.846, frequency_ghz: 143, sigma: 149.3e-6, gain: 0.95}
  - {name: 143-3a, efficiency: 0.839, frequency_ghz: 143, sigma: 106.7e-6, gain: 0.96}
  - {name: 143-3b, efficiency: 0.899, frequency_ghz: 143, sigma: 101.3e-6, gain: 1.04}

simulation:
  seed: 1
  # At the demo's 5 Hz, a pixel gets so few samples of a turn that slow drifts pass the prior.
  scan: {ring_step: 15, sample_rate_hz: 45.0103}
  noise: {alpha: 1.5, f_knee: 0.22} # The bolometers' mean, which Monte Carlo campaigns take.
  # lag is each bolometer's slowest time constant, as if the faster ones had been deconvolved.
  focal_plane:
    143-1a:
      angle_deg: 45.50
      noise: {alpha: 1.333, f_knee: 0.184}
      lag: [{fraction: 1.034e-3, time_constant_s: 1.250}]
      angle_error_deg: 0.6
      efficiency_error: -0.012
      bandpass: {dust: 0.012}
    143-1b:
      angle_deg: -42.30
      noise: {alpha: 1.502, f_knee: 0.234}
      lag: [{fraction: 3.383e-3, time_constant_s: 1.656}]
      angle_error_deg: -0.3
      efficiency_error: 0.008
      bandpass: {dust: -0.015}
    143-3a:
      angle_deg: -0.30
      noise: {alpha: 1.463, f_knee: 0.247}
      lag: [{fraction: 1.388e-3, time_constant_s: 1.499}]
      angle_error_deg: -0.7
      efficiency_error: 0.011
      bandpass: {dust: -0.004}
    143-3b:
      angle_deg: -86.90
      noise: {alpha: 1.702, f_knee: 0.235}
      lag: [{fraction: 1.647e-3, time_constant_s: 1.735}]
      angle_error_deg: 0.4
      efficiency_error: -0.007
      bandpass: {dust: 0.007}

solar_dipole: planck2018

rings: {nside: 64, frame: galactic}

destriping:
  noise: measured # or a spectrum, such as {alpha: 1.5, f_knee: 0.22}

# No mask: the bandpass and the angles are measured on the bright sky.
calibration: {method: joint}

templates:
  - {kind: sky, name: dust} # In a simulation, its own dust. For your data, add map: FILE.
  - {kind: angle}
  - {kind: efficiency}
  - {kind: lag, time_constants_s: [0.5, 1.5, 4.5]}

maps:
  splits: [odd_even]
  split_offsets: own # Shared harmonics would take the large scales' noise out of the null map.

monte_carlo: {method: linear}
