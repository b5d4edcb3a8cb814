site_name: lvgp
site_description: A posterior over local-volatility surfaces, from an option chain.
theme:
  name: material
  font: false
exclude_docs: |
  *.py
  __pycache__
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
hooks:
  - docs/reference.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/griffe_options.py]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
nav:
  - Tutorial: index.md
  - Input: input.md
  - Markets: markets.md
  - Results: results.md
  - Contracts: contracts.md
  - Exotics and books: valuation.md
  - A validator's day: risk.md
  - Model risk: model-risk.md
  - Series and the VIX: series.md
  - Python: api.md
  - Your own model, ArviZ and NumPyro: research.md
  - The model: model.md
  - Inference: method.md
  - Speed and scale: scale.md
  - Benchmarks: benchmarks.md
  - Troubleshooting: troubleshooting.md
  - Command reference: reference-commands.md
  - Contract reference: reference-contracts.md
  - Market reference: reference-markets.md
  - Python reference: reference-python.md
  - Contributing: contributing.md
