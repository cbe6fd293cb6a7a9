site_name: rglm
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  *.py
hooks:
  - docs/hooks.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - installing.md
  - Vignettes:
      - vignettes/index.md
      - vignettes/getting-started.md
      - vignettes/porting-from-r.md
      - vignettes/coming-from-statsmodels.md
      - vignettes/count-models.md
      - vignettes/mixed-models.md
      - vignettes/ordered-and-unordered.md
      - vignettes/separation-and-firth.md
      - vignettes/diagnostics.md
      - vignettes/penalized-fits.md
      - vignettes/large-data.md
      - vignettes/own-family-and-link.md
      - vignettes/how-irls-works.md
  - Models:
      - formulas.md
      - linear-models.md
      - glm.md
      - count-models.md
      - mixed-models.md
      - categorical.md
      - firth.md
      - penalized.md
  - After the fit:
      - comparing.md
      - diagnostics.md
      - effects.md
      - plots.md
  - Files:
      - reading-data.md
      - r-files.md
      - typed-files.md
      - datasets.md
      - saving.md
      - command.md
  - Large data:
      - large-data.md
      - cluster.md
      - Memory limits: limits.md
  - With other libraries:
      - formulaic.md
      - scikit-learn.md
  - reference.md
  - The project:
      - performance.md
      - architecture.md
      - CONTRIBUTING.md
      - datasets/README.md
