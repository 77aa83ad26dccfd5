site_name: structest
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
markdown_extensions: [tables, fenced_code, toc]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            separate_signature: true
            filters:
              - "!^_"
              # Hooks between the layers. The snapshot test reads this line too.
              - "!^(change_(covariates|parameters)|changed_data|free_covariance|grouping|outcome_axes|policy_outcomes|prepare|require_(model|result)|starting_values|state_values|supplied|unit_outcomes|values_in)$"
nav:
  - index.md
  - tutorial.md
  - Estimating:
      - data.md
      - histories.md
      - specifications.md
      - estimation.md
      - moments.md
      - inference.md
      - results.md
  - The papers' models:
      - fertility.md
      - policies.md
      - uganda.md
      - mortality.md
      - newlyweds.md
      - marriage_schedule.md
      - epidemic.md
  - Other models:
      - own-model.md
      - dynamic-choice.md
      - hazards.md
      - regressions.md
  - Reference:
      - performance.md
      - architecture.md
      - api.md
