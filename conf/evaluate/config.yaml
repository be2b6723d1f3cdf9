defaults:
  - evaluate_schema
  - command
  - _self_
  - experiment: null
  - launcher: null

estimators: [closed_loop]
snr_db: [-15, -10, -5, 0, 5, 10]
num_paths: 3
out: runs/evaluate/${torchce_stamp:}

hydra:
  searchpath:
    - file://${torchce_conf:}/shared
  callbacks:
    merge:
      _target_: torchce.study.evaluation.merge.MergeJobs
  help:
    template: |
      Compares channel estimators on the same channels. Prints a table, and writes results.csv,
      table.md, table.tex, plots and TensorBoard curves. With no arguments: the paper's NMSE
      against SNR.

      Usage: torchce-evaluate [key=value ...]     (in a checkout: python evaluate.py)

      The paper's evaluation
        experiment=fig4          beam patterns of the uplink precoder
        experiment=fig5          NMSE against SNR, for 3 and 5 paths
        experiment=fig6          NMSE against SNR, for 88 and 176 training symbols
        experiment=fig7          NMSE against the number of paths
        experiment=fig8          spectral efficiency against SNR
        experiment=fig9          operation counts
        experiment=table3        overhead, feedback, storage, received SNR and run time

      Beyond it
        experiment=bound         the schemes beside their Cramér-Rao bounds
        experiment=cdl           NMSE against SNR on 3GPP's CDL-A, C and D
        experiment=published_cdl learned priors on narrowband CDL, beside published curves
        experiment=published_sensing   beam alignment with 8 pilots, beside published curves
        experiment=terahertz     a near-field, wideband benchmark, beside its published curves
        experiment=mobility      NMSE against speed
        experiment=hardware      NMSE under each imperfection of the radios
        experiment=tracking      NMSE against time, tracked and afresh; also with channel.file=FILE
        run=DIR                  a training run's design, its start and its baselines

      What to compare
        estimators=[closed_loop,swomp]   from
          the paper's design     closed_loop (or paper), known_count, random_uplink, centred_count,
                                 orthogonal, equal_patches
          beyond the paper       full_aperture, full_aperture_known_count, sector_beams, nomp,
                                 adaptive, adaptive_sector
          baselines              omp, swomp, ls, lmmse, gmm, shared_support_sbl
          four beams a symbol    nomp_4beams, adaptive_4beams, ls_4beams, lmmse_4beams, gmm_4beams;
                                 pick them for rich channels, such as CDL
          with shipped weights   ping_pong, ping_pong_3bit, fixed_beams, diffusion_cdl, gmm_cdl,
                                 unfolded; each brings the system and the channels that it was
                                 trained for
          limits                 bound, full_aperture_bound, nomp_bound, adaptive_bound, perfect
        add=full_aperture        one more curve on any plot; add=[full_aperture,bound] for several
        checkpoint=FILE          a trained design joins them
        add=mine +schemes.mine.model._target_=my_module.MyEstimator
        metrics=[nmse,spectral_efficiency,beamforming_gain,bit_error_rate,parameters,cost]

      On what
        snr_db=[-10,0,inf] num_paths=[3,5] trials=1000 seed=0
        system.subcarriers=64    any setting of the link
        channel.file=FILE        a ray tracer's file, or `sample`; channel.split=test holds out
        channel.model=clusters channel.beam_squint=true
        channel.model=cdl channel.cdl=C
        channel.speed=30 system.max_speed=30 system.hardware.cfo=3e3 score_after=5e-4
        '+cases={a:{overhead:24},b:{overhead:48}}' x_axis=overhead    or any key of the link

      Where
        out=DIR                  the same command carries on there; overwrite=true starts again
        intervals=true           confidence intervals in table.md and table.tex
        device=auto workers=2
        launcher=joblib system.phase_bits=2,3    a job for each value; also slurm, submitit_local
        merge=[DIR,DIR]          earlier results as one table and plot

      --cfg job prints every key with its value.
