site_name: lowrank_hinf
docs_dir: build/pages  # docs/build_site.py gathers them, and runs Zensical
site_dir: build/site
use_directory_urls: false
theme:
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [site.css]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight: {pygments_lang_class: true}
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
  - examples.md
  - Models: [models.md, plants.md, large_models.md]
  - Control: [controllers.md, feedback.md, fitted_feedback.md, sensors.md, hinf.md]
  - Energies: [backends.md, true_energy.md, past.md, reduction.md]
  - Reference:
      - interface.md
      - Docstrings: reference.md
      - files.md
      - integrations.md
      - benchmarks.md
      - changelog.md
      - architecture.md
  - Method:
      - method/index.md
      - method/series.md
      - method/projection.md
      - method/riccati.md
      - method/solvers.md
      - method/compression.md
      - method/error.md
      - method/balancing.md
      - method/trajectories.md
      - method/surrogate.md
      - method/filter.md
      - method/game.md
