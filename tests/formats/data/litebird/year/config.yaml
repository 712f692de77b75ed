output: results
detectors: {name: "*", frequency_ghz: 140}
timelines:
  format: litebird
  files: "tod*.h5"
  velocity_table: {file: velocity.csv, frame: ecliptic}
  subtract_solar_velocity: planck2018
rings: {nside: 8}
destriping: {baseline_s: 8}
