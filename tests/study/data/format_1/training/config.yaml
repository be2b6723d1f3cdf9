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
  phase_bits: 3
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
seed: 0
device: cpu
precision: single
out: training
overwrite: false
scheme:
  design:
    receiver: esprit
    slots: null
    count: centred
    subspace: fast
    solver: tls
    unitary: null
    pilots: null
    uplink_precoder: multi_beam
    threshold: 10.0
    learn:
    - threshold
    seed: 0
  parts: {}
  model: {}
  checkpoint: null
  known_count: false
baselines:
  paper:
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
  known_count:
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
    known_count: true
num_paths: 2
snr_db:
- 0.0
- 10.0
loss: log_nmse
streams: 2
steps: 4
batch_size: 4
rates:
  phases: 0.15
  baseband: 0.003
  pilots: 0.03
  threshold: 0.05
  other: 0.01
clip: 10.0
validate_every: 2
validation:
  trials: 4
  snr_db:
  - 0.0
  - 10.0
  batch_size: 50
test:
  trials: 4
  snr_db:
  - 0.0
  - 10.0
  batch_size: 50
processes: 1
nodes: 1
resume: false
