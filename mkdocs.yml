site_name: lowrank_hinf
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: hooks.py
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            inherited_members: true
nav:
  - Overview: index.md
  - tutorial.md
  - Guide:
      - models.md
      - plants.md
      - backends.md
      - true_energy.md
      - feedback.md
      - fitted_feedback.md
      - past.md
      - reduction.md
      - files.md
      - integrations.md
  - Reference: [interface.md, Docstrings: reference.md, changelog.md]
  - Background: [method.md, benchmarks.md, architecture.md]
