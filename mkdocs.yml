site_name: torchcav
site_description: Cavity molecular dynamics in PyTorch
site_dir: out/site
use_directory_urls: false  # so that the pages can also be opened as files
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: |
  /models/
  /train/
hooks: [docs/site_hooks.py]
watch: [torchcav]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The site loads nothing from other servers.
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

markdown_extensions:
  - admonition
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: math
          format: !!python/name:pymdownx.superfences.fence_code_format

plugins:
  - search:
      separator: '[\s\-,:=()\[\]"`/]+|\.(?!\d)'  # so that `lifetime` finds `cavity.lifetime`
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
            filters: ["!^_"]

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-polaritons.md
      - tutorials/first-design.md
  - How-to:
      - how-to/python.md
      - how-to/linear-response.md
      - how-to/importing.md
      - how-to/lammps.md
      - how-to/topologies.md
      - how-to/starts.md
      - how-to/pressure.md
      - how-to/long-runs.md
      - how-to/gpu.md
      - how-to/many-machines.md
      - how-to/report.md
      - how-to/optics.md
      - how-to/polarizability.md
      - how-to/resonators.md
      - how-to/drives.md
      - how-to/transport.md
      - how-to/gradients.md
      - how-to/design.md
      - how-to/surfaces.md
      - how-to/training.md
      - how-to/torch-models.md
      - how-to/torchsim.md
      - how-to/ase.md
      - how-to/socket.md
  - Reference:
      - reference/command-line.md
      - reference/config.md
      - reference/config-reference.md
      - reference/force-fields.md
      - reference/run-format.md
      - reference/differences.md
      - Python API:
          - reference/api-simulation.md
          - reference/api-runs.md
          - reference/api-cavity.md
          - reference/api-design.md
          - reference/api-units.md
  - Background:
      - background/method.md
      - background/validation.md
      - Comparison: background/comparison.md
      - background/performance.md
      - background/architecture.md
      - background/kernels.md
      - background/gpu-kernels.md
      - CONTRIBUTING.md
