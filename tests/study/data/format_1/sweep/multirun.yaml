hydra:
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  launcher:
    _target_: hydra._internal.core_plugins.basic_launcher.BasicLauncher
  sweeper:
    _target_: hydra._internal.core_plugins.basic_sweeper.BasicSweeper
    max_batch_size: null
    params: null
  help:
    app_name: ${hydra.job.name}
    header: '${hydra.help.app_name} is powered by Hydra.

      '
    footer: 'Powered by Hydra (https://hydra.cc)

      Use --hydra-help to view Hydra specific help

      '
    template: "Compares channel estimators on the same channels. Prints a table, and\
      \ writes results.csv,\nplots and TensorBoard curves. With no arguments: the\
      \ paper's NMSE against SNR.\n\nUsage: torchce-evaluate [key=value ...]     (in\
      \ a checkout: python evaluate.py)\n\nThe paper's evaluation\n  experiment=fig4\
      \          beam patterns of the uplink precoder\n  experiment=fig5         \
      \ NMSE against SNR, for 3 and 5 paths\n  experiment=fig6          NMSE against\
      \ SNR, for 88 and 176 training symbols\n  experiment=fig7          NMSE against\
      \ the number of paths\n  experiment=fig8          spectral efficiency against\
      \ SNR\n  experiment=fig9          operation counts\n  experiment=table3    \
      \    overhead, feedback, storage, received SNR and run time\n  experiment=bound\
      \         both closed loops beside their Cramér-Rao bounds\n\nWhat to compare\n\
      \  estimators=[closed_loop,swomp]   from closed_loop, known_count, random_uplink,\n\
      \                           centred_count, full_aperture, full_aperture_known_count,\
      \ omp,\n                           swomp, bound, full_aperture_bound and perfect\n\
      \  add=full_aperture        one more curve on any plot; add=[full_aperture,bound]\
      \ for several\n  checkpoint=FILE          a trained design joins them\n  metrics=[nmse,spectral_efficiency,parameters,cost]\n\
      \nOn what\n  snr_db=[-10,0,inf] num_paths=[3,5] trials=1000 seed=0\n  system.subcarriers=64\
      \    any setting of the link\n  channel.file=FILE        a ray tracer's file,\
      \ or `sample`; channel.split=test holds out\n  channel.model=clusters channel.beam_squint=true\n\
      \nWhere\n  out=DIR                  the same command carries on there; overwrite=true\
      \ starts again\n  device=auto workers=2\n  launcher=joblib system.phase_bits=2,3\
      \    a job for each value; also slurm, submitit_local\n  merge=[DIR,DIR]   \
      \       earlier results as one table and plot\n\n--cfg job prints every key\
      \ with its value.\n"
  hydra_help:
    template: 'Hydra (${hydra.runtime.version})

      See https://hydra.cc for more info.


      == Flags ==

      $FLAGS_HELP


      == Configuration groups ==

      Compose your configuration from those groups (For example, append hydra/job_logging=disabled
      to command line)


      $HYDRA_CONFIG_GROUPS


      Use ''--cfg hydra'' to Show the Hydra config.

      '
    hydra_help: ???
  hydra_logging:
    version: 1
    root: null
    disable_existing_loggers: false
  job_logging:
    version: 1
    root: null
    disable_existing_loggers: false
  env: {}
  mode: MULTIRUN
  searchpath:
  - file://${torchce_conf:}/shared
  callbacks:
    merge:
      _target_: torchce.study.evaluation.merge.MergeJobs
  output_subdir: null
  overrides:
    hydra:
    - hydra.mode=MULTIRUN
    task:
    - system.bs_array=[5,4]
    - system.ud_array=[4,6]
    - system.bs_sub_array=[4,4]
    - system.ud_sub_array=[4,4]
    - system.subcarriers=16
    - system.max_paths=3
    - num_paths=2
    - device=cpu
    - trials=8
    - batch_size=4
    - workers=1
    - snr_db=[0,10]
    - estimators=[closed_loop,omp]
    - system.phase_bits=2,3
    - out=sweep
  job:
    name: command
    chdir: false
    override_dirname: batch_size=4,device=cpu,estimators=[closed_loop,omp],num_paths=2,out=sweep,snr_db=[0,10],system.bs_array=[5,4],system.bs_sub_array=[4,4],system.max_paths=3,system.phase_bits=2,3,system.subcarriers=16,system.ud_array=[4,6],system.ud_sub_array=[4,4],trials=8,workers=1
    id: ???
    num: ???
    config_name: config
    env_set: {}
    env_copy: []
    config:
      override_dirname:
        kv_sep: '='
        item_sep: ','
        exclude_keys: []
  runtime:
    version: 1.3.8
    version_base: '1.3'
    cwd: .
    config_sources:
    - path: hydra.conf
      schema: pkg
      provider: hydra
    - path: conf/evaluate
      schema: file
      provider: main
    - path: conf/shared
      schema: file
      provider: hydra.searchpath in main
    - path: ''
      schema: structured
      provider: schema
    output_dir: ???
    choices:
      launcher: null
      experiment: null
      hydra/env: default
      hydra/callbacks: null
      hydra/job_logging: none
      hydra/hydra_logging: none
      hydra/hydra_help: default
      hydra/help: default
      hydra/sweeper: basic
      hydra/launcher: basic
      hydra/output: default
  verbose: false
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
  split: all
seed: 0
device: cpu
precision: single
out: sweep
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
    label: Closed loop, known L
    trials: null
    score: estimate
  random_uplink:
    design:
      receiver: esprit
      slots: null
      count: paper
      subspace: fast
      solver: tls
      unitary: null
      pilots: null
      uplink_precoder: random
      threshold: 1.0
      learn: []
      seed: 0
    parts: {}
    model: {}
    checkpoint: null
    known_count: false
    label: Closed loop, random uplink
    trials: null
    score: estimate
  centred_count:
    design:
      receiver: esprit
      slots: null
      count: centred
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
    label: Closed loop, centred count
    trials: null
    score: estimate
  full_aperture:
    design:
      receiver: full_aperture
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
    label: Full aperture
    trials: null
    score: estimate
  full_aperture_known_count:
    design:
      receiver: full_aperture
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
    label: Full aperture, known L
    trials: null
    score: estimate
  swomp:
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
      _target_: torchce.SWOMP
      overhead: null
      oversampling: 2
      max_atoms: null
    checkpoint: null
    known_count: false
    label: SW-OMP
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
  bound:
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
    label: CRB, closed loop
    trials: null
    score: bound
  full_aperture_bound:
    design:
      receiver: full_aperture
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
    label: CRB, full aperture
    trials: null
    score: bound
  perfect:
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
    label: Perfect knowledge
    trials: null
    score: perfect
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
