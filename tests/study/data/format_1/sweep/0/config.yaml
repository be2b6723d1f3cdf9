system:
  bs_array:
  - 5
  - 4
  ud_array:
  - 4
  - 6
  bs_sub_array:
  - 4
  - 4
  ud_sub_array:
  - 4
  - 4
  bs_rf_chains: 4
  ud_rf_chains: 4
  downlink_symbols: 3
  uplink_symbols: 3
  users: 1
  subcarriers: 16
  bandwidth: 200000000.0
  carrier_frequency: 30000000000.0
  cyclic_prefix: null
  delay_taps: null
  phase_bits: 2
  feedback_bits: 10
  tx_power: 4.0
  max_paths: 3
  downlink_smoothing:
  - 2
  - 2
  uplink_smoothing:
  - 2
  - 2
  subcarrier_smoothing: null
channel:
  sector_deg: 60.0
  delay_spread: null
  rays: 10
  angle_spread_deg: 2.0
  cluster_delay_spread: 0.0
  k_factor_db: null
  bs_orientation: null
  ud_orientation: null
  transmitter: bs
  keep_behind: false
  normalize: true
  max_paths: null
  angle_unit: null
  delay_unit: null
  gain_unit: null
  elevation_from: horizon
  columns: null
  link_axis: null
  decimal: null
  beam_squint: false
  gain_error_db: 0.0
  phase_error_deg: 0.0
  model: paths
  file: null
  dense: null
  validation_share: 0.1
  test_share: 0.2
  split_seed: 0
  split: all
seed: 0
device: cpu
precision: single
out: sweep/0
overwrite: false
schemes:
  closed_loop:
    design:
      receiver: esprit
      slots: null
      count: paper
      subspace: fast
      solver: tls
      unitary: null
      pilots: null
      uplink_precoder: multi_beam
      threshold: 1.0
      learn: []
      seed: 0
    parts: {}
    model: {}
    checkpoint: null
    known_count: false
    label: Closed loop
    trials: null
    score: estimate
  omp:
    design:
      receiver: esprit
      slots: null
      count: paper
      subspace: fast
      solver: tls
      unitary: null
      pilots: null
      uplink_precoder: multi_beam
      threshold: 1.0
      learn: []
      seed: 0
    parts: {}
    model:
      _target_: torchce.OMP
      overhead: null
      oversampling: 2
      max_atoms: null
      subcarriers: null
    checkpoint: null
    known_count: false
    label: OMP
    trials: null
    score: estimate
estimators:
- closed_loop
- omp
add: null
checkpoint: null
snr_db:
- 0
- 10
num_paths: 2
cases: {}
trials: 8
batch_size: 4
metrics: nmse
streams: 2
workers: 1
threads: 1
x_axis: auto
merge: null
study: sweep
array_sizes: null
array_paths: 4
contents: {}
