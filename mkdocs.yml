site_name: torchqc
site_description: Excited-state energies, gradients and nonadiabatic couplings in PyTorch
site_dir: build/site
use_directory_urls: false # so that the pages open from the disk too
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  /*.py
  /site/*.py
  __pycache__/
# Source files get pages when something links to them.
not_in_nav: |
  /*/**
  /*.*.md
  /Makefile.md
  !/contributing/**
  !/guides/**
  !/notebooks/*.md
  !/reference/**
  !/theory/**
  /notebooks/index.md

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  icon:
    logo: material/molecule
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
extra_css: [site/style.css]

hooks: [docs/site/outside.py, docs/site/api.py]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      # Anchors as code hosts make them, so that one link serves the file and the site.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            extensions: ["docs/site/api.py:PlainDocstrings"]
            filters: ["!^_", "!^extra_repr$"]
            inherited_members: true
            line_length: 90
            members_order: source
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Home: index.md
  - A first calculation: first-calculation.md
  - From a geometry to a lifetime: study.md
  - Guides:
      - guides/files.md
      - guides/names.md
      - guides/python.md
      - guides/characters.md
      - guides/seeing-results.md
      - guides/scans-and-intersections.md
      - guides/barriers-and-paths.md
      - guides/emission.md
      - guides/ase.md
      - guides/dynamics.md
      - guides/reading-an-ensemble.md
      - guides/solvent.md
      - guides/spin-orbit.md
      - guides/sharc.md
      - guides/autograd.md
      - guides/training-sets.md
      - guides/potentials.md
      - guides/speed-and-memory.md
      - guides/gpu.md
      - guides/troubleshooting.md
  - Worked examples:
      - notebooks/tour.md
      - notebooks/ammonia.md
      - notebooks/ethylene.md
      - notebooks/acrolein.md
      - notebooks/double-hybrid-coupling.md
      - notebooks/fit-a-functional.md
      - notebooks/train-a-potential.md
  - Choosing a method:
      - Which method to use: choosing-a-method.md
      - known-answers.md
  - Theory:
      - theory/methods.md
      - theory/conventions.md
      - theory/accuracy.md
      - theory/references.md
  - Reference:
      - Python API:
          - Overview: reference/api.md
          - reference/api/models.md
          - reference/api/results.md
          - reference/api/workflows.md
          - reference/api/dynamics.md
          - reference/api/training.md
          - reference/api/plot.md
          - reference/api/view.md
          - reference/api/ase.md
          - reference/api/citations.md
          - reference/api/extending.md
          - reference/api/ops.md
          - reference/api/errors.md
      - reference/options.md
      - reference/command-line.md
      - reference/commands.md
  - For contributors:
      - CONTRIBUTING.md
      - contributing/architecture.md
      - contributing/adding-a-method.md
      - contributing/kernels.md
      - contributing/benchmarks.md
      - contributing/gpu-node.md
