site_name: diffrax_sig
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Guides:
      - simulating.md
      - solvers.md
      - paths.md
      - adaptive.md
      - stiff.md
      - observing.md
      - events.md
      - mlmc.md
      - langevin.md
      - mcmc.md
      - fitting.md
      - scaling.md
  - Background:
      - mathematics.md
      - levy-area.md
      - signature.md
      - architecture.md
  - Benchmarks:
      - benchmarks.md
      - paper.md
  - reference.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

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
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters:
              - "!^_"
              - "!^(of|advance|check|faults|check_solver|default_solver|flow_increment|noise_rate)$"
