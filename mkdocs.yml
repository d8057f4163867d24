site_name: diffrax_sig
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Guides:
      - guides/equations.md
      - guides/simulating.md
      - guides/accuracy.md
      - guides/adaptive.md
      - guides/stiff.md
      - guides/observing.md
      - guides/events.md
      - guides/expectations.md
      - guides/gradients.md
      - guides/langevin.md
      - guides/mcmc.md
      - guides/fitting.md
      - guides/speed.md
      - guides/devices.md
  - Recipes:
      - recipes/index.md
      - recipes/heston.md
      - recipes/bermudan.md
      - recipes/rough-volatility.md
      - recipes/kramers.md
      - recipes/rare-event.md
      - recipes/quantum.md
      - recipes/coloured-noise.md
      - recipes/delay.md
      - recipes/mean-field.md
      - recipes/latent-sde.md
      - recipes/from-diffrax.md
      - recipes/from-torchsde.md
      - recipes/from-sciml.md
  - Reference:
      - limits.md
      - reference/solvers.md
      - reference/paths.md
      - reference/api.md
      - Benchmarks:
          - benchmarks/index.md
          - benchmarks/diffeqsolve.md
          - benchmarks/simulation.md
          - benchmarks/solvers.md
          - benchmarks/events.md
          - benchmarks/expectations.md
          - benchmarks/filters.md
          - benchmarks/mcmc.md
          - benchmarks/paper.md
  - Background:
      - background/mathematics.md
      - background/levy-area.md
      - background/signature.md
      - background/stiff.md
      - background/multilevel.md
      - background/sampler.md
      - architecture.md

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
