defaults:
  - evaluate_schema
  - command
  - _self_
  - experiment: null
  - launcher: null

out: runs/evaluate/${torchce_stamp:}

hydra:
  searchpath:
    - file://${torchce_conf:}/shared
  help:
    template: |
      $APP_CONFIG_GROUPS
