site_name: torchce
theme:
  name: material
  font: false
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Examples: examples.md
  - Glossary: glossary.md
  - Schemes:
      - The schemes: schemes.md
      - The paper's closed loop: method.md
      - NOMP and the adaptive loop: joint.md
      - Several beams in a symbol: beams.md
      - Tracking: tracking.md
      - Baselines: baselines.md
  - Links and channels:
      - Conventions: conventions.md
      - Arrays and OFDM grids: links.md
      - Channel models: channel-models.md
      - Motion and hardware: hardware.md
      - Ray-traced channels: channel-data.md
      - Tables of paths: tables.md
      - Dense channels: dense.md
      - Recorded samples: recordings.md
  - Comparing:
      - The commands: configuration.md
      - Outputs: outputs.md
      - Metrics: metrics.md
      - Long and large runs: scale.md
      - Results: results.md
      - Real links: real-links.md
      - The paper's figures: paper.md
      - Performance: performance.md
  - Learning and extending:
      - Learning: learning.md
      - Learned results: experiments.md
      - Learned priors: priors.md
      - Active sensing: active-sensing.md
      - Checkpoints and export: checkpoints.md
      - Gradients: gradients.md
      - Parts of your own: own-parts.md
      - A scheme of your own: own-schemes.md
      - The signal model: signal-model.md
  - API reference: api.md
  - Working on the code: development.md
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets:
      base_path: !relative $config_dir
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            filters: ["!^_", "!^(parts|factors|cleared|check_paths|extra_repr|whitened|outputs)$"]
