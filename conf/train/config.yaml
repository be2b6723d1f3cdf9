defaults:
  - train_schema
  - command
  - _self_
  - experiment: threshold
  - launcher: null

out: runs/train/${torchce_stamp:}

baselines:
  paper:
    known_count: ${scheme.known_count}

hydra:
  searchpath:
    - file://${torchce_conf:}/shared
  help:
    template: |
      Trains a scheme, or parts of one, end to end, and compares it with fixed designs.

      Usage: train.py (or torchce-train) [experiment=NAME] [KEY=VALUE ...]

      Experiments, some minutes each on a CPU:
        threshold        the path count's threshold, from a start ten times too high (default)
        pilots           precoders and pilots, for the paper's receivers
        combiner         both combiners of the full-aperture scheme, in a narrow sector
        combiner_esprit  both combiners, through the paper's ESPRIT
        joint            every part of the full-aperture scheme, in a narrow sector
        joint_file       the same on ray-traced links, a quarter of them held out
        patches          shift-invariant combiners, through the paper's ESPRIT
        adaptive         the adaptive loop's first round and its settings
        calibration      each antenna's gain and phase error, from pilots alone
        coupling         both arrays' mutual coupling, from pilots alone
        unfolded         an unfolded receiver on CDL channels, as an example to copy
        diffusion_cdl    a diffusion prior for narrowband CDL-C, from channels alone
        gmm_cdl          one Gaussian mixture for narrowband CDL-A to D, fitted by EM
        ping_pong        active sensing with 8 pilots, by a recurrent network at each end
        ping_pong_3bit   the same through 3-bit phase shifters
        fixed_beams      its baseline, with learned beams that do not adapt

      Given scheme.parts or scheme.design.learn and no experiment, it starts from the paper's design.

      Common keys:
        out=DIR                    gets best.ckpt, last.ckpt, test.csv, table.md, table.tex,
                                   design.mat and tensorboard/; evaluate.py run=DIR scores it again
        resume=true                carries on a stopped run; overwrite=true replaces a run
        steps=500 batch_size=32 rates.phases=0.1 seed=1
        snr_db=[-10,0,10] num_paths=[1,5]
        channel.file=FILE          ray-traced links in place of random ones, or `sample`
        loss=mse                   or log_nmse (default), spectral_efficiency, beamforming_gain,
                                   both_rounds, residual, prior; loss._target_=my_module.MyLoss
        optimizer._target_=torch.optim.AdamW optimizer.lr=1e-3 +optimizer.weight_decay=0.01
        scheduler._target_=torch.optim.lr_scheduler.StepLR +scheduler.step_size=100
        logger._target_=lightning.pytorch.loggers.CSVLogger    beside TensorBoard
        +callbacks.stop._target_=lightning.pytorch.callbacks.EarlyStopping
          +callbacks.stop.monitor=val_loss
        metrics=[spectral_efficiency,beamforming_gain,bit_error_rate]    scored beside the NMSE
        add=[adaptive,ls,lmmse]    more baselines, by their names in evaluate.py --help
        intervals=true             confidence intervals in table.md and table.tex
        scheme.design.learn=[ud_combiner,uplink_pilots]
        +scheme.parts.threshold._target_=my_module.MyThreshold
        '~experiment' +scheme.model._target_=my_module.MyEstimator
        system.phase_bits=2        any argument of torchce.System
        device=cpu processes=2     CUDA is the default where there is one; DDP over 2 processes

      --cfg job prints every key with its value. The manual's page "Learning" explains them.
