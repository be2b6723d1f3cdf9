site_name: torchce
theme:
  name: material
  font: false
nav:
  - Home: index.md
  - The method: method.md
  - NOMP and the adaptive loop: joint.md
  - Conventions: conventions.md
  - Arrays and grids: links.md
  - Learning: learning.md
  - Parts of your own: own-parts.md
  - A scheme of your own: own-schemes.md
  - Results: results.md
  - Baselines and metrics: baselines.md
  - Channel data: channel-data.md
  - 3GPP channels: cdl.md
  - Configuration: configuration.md
  - Performance: performance.md
  - Scale: scale.md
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
