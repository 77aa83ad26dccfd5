site_name: structest
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  *.pyc
  /search.js
markdown_extensions:
  - tables
  - fenced_code
  - toc
  - pymdownx.arithmatex: {generic: true}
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
            inherited_members: true
            docstring_section_style: list
            # A model's settings are fields, which are in no signature that the source spells out.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters:
              - "!^_"
              # Hooks between the layers. The snapshot test reads this line too.
              - "!^(change_(covariates|parameters)|changed_data|free_covariance|grouping|outcome_axes|policy_outcomes|prepare|require_(model|result)|starting_values|supplied|unit_outcomes|values_in)$"
nav:
  - index.md
  - Tutorials:
      - tutorials/birth-histories.md
      - tutorials/bonus.md
      - tutorials/hiv-survey.md
      - tutorials/cohort.md
  - Getting started:
      - how-to/installing.md
      - how-to/choosing.md
  - Preparing data:
      - how-to/data.md
      - how-to/histories.md
      - how-to/cohorts.md
      - how-to/specifications.md
  - Estimating:
      - how-to/estimation.md
      - how-to/penalty.md
      - how-to/moments.md
      - how-to/published.md
      - how-to/posterior.md
      - how-to/inference.md
      - how-to/validation.md
  - Policies and results:
      - how-to/results.md
      - how-to/questions.md
      - how-to/effects.md
      - how-to/privacy.md
  - Using the fertility model:
      - how-to/real-births.md
      - how-to/policies.md
      - how-to/extend-fertility.md
  - Writing a model:
      - how-to/own-model.md
      - how-to/dynamic-choice.md
      - how-to/dynamic-parts.md
      - how-to/wages.md
      - how-to/saving.md
      - how-to/equilibrium.md
      - how-to/births-and-work.md
      - how-to/child-benefit.md
      - how-to/adherence.md
  - Standard models:
      - how-to/regressions.md
      - how-to/hazards.md
      - how-to/marriage_schedule.md
  - Explanation:
      - explanation/fertility.md
      - explanation/uganda.md
      - explanation/mortality.md
      - explanation/newlyweds.md
      - explanation/epidemic.md
      - explanation/equilibrium.md
      - explanation/checks.md
      - explanation/performance.md
      - explanation/architecture.md
  - Reference:
      - reference/api.md
      - reference/notation.md
      - reference/references.md
      - reference/upgrading.md
