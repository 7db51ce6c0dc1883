site_name: jaxlm
site_description: Batched, differentiable Levenberg-Marquardt solvers in JAX
strict: true
exclude_docs: pictures.py
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], include_requirejs: false, cache: false}
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["^(message|raise_if_failed|report)$"]
            heading_level: 2
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            separate_signature: true

nav:
  - index.md
  - choosing.md
  - Guides:
      - guides/fitting.md
      - guides/many_curves.md
      - guides/odes.md
      - guides/layers.md
      - guides/constraints.md
      - guides/equilibria.md
      - guides/rotations.md
      - guides/sparse.md
      - troubleshooting.md
  - Notebooks:
      - notebooks/quick_start.ipynb
      - notebooks/diffusion_mri.ipynb
      - notebooks/all_roots.ipynb
      - notebooks/kinetics.ipynb
      - notebooks/pose_graph.ipynb
      - notebooks/learning_to_trust.ipynb
      - notebooks/cournot_costs.ipynb
      - notebooks/large_layers.ipynb
      - notebooks/learning_control.ipynb
  - Reference:
      - reference/solvers.md
      - reference/results.md
      - reference/fitting.md
      - reference/many_curves.md
      - reference/manifolds.md
      - reference/derivatives.md
      - reference/linear_solvers.md
      - reference/methods.md
      - reference/features.md
      - reference/tools.md
      - reference/backends.md
      - reference/devices.md
      - reference/compilation.md
      - reference/migration.md
  - Project:
      - performance.md
      - reliability.md
      - architecture.md
