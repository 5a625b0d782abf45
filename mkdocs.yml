site_name: torchcs
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            members: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start: index.md
  - Which solver: solvers.md
  - From BART, SigPy or DeepInverse: coming-from.md
  - Guides:
      - guides/mri.md
      - guides/cassi.md
      - guides/video.md
      - guides/single-pixel.md
      - guides/tomography.md
      - guides/radio.md
      - guides/batches.md
      - guides/training.md
  - Shipped networks: networks.md
  - Results:
      - results/sara.md
      - results/admm.md
      - results/gap.md
      - results/normed-pursuits.md
      - results/rcos.md
      - results/low-rank.md
      - results/training.md
      - results/mri.md
      - results/instruments.md
      - results/speed.md
  - Extending:
      - new-instrument.md
      - new-operator.md
      - new-solver.md
      - architecture.md
  - files.md
  - limits.md
  - reference.md
