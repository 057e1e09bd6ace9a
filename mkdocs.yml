site_name: jaxquant
site_description: The best decision under tail risk, from a noisy simulator
use_directory_urls: false # so that the built site also opens from a folder
hooks: [.ci/site_hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false }
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: |
  /examples/
  /benchmarks/

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Recipes: recipes.md
  - Glossary: glossary.md
  - Your simulator:
      - Simulators: simulators.md
      - Spaces and constraints: spaces.md
      - Limits: limits.md
      - Evidence: evidence.md
      - Choosing: choosing.md
      - Studies: studies.md
      - Checkpoints: checkpoints.md
      - Pictures: plots.md
  - Methods:
      - The default method: auto.md
      - Gradients: gradient.md
      - The eTSSO algorithms: method.md
      - Emulator and QFEI: emulator.md
      - Comparison: comparison.md
      - Speed: speed.md
  - Research:
      - Compiled optimizations: replication.md
      - Write your own algorithm: own_algorithm.md
      - Estimators: estimators.md
      - Kriging: kriging.md
      - Response surfaces: surfaces.md
      - Contributing: CONTRIBUTING.md
  - Reference:
      - Overview: api.md
      - Optimizing: reference/optimizing.md
      - Results and statuses: reference/results.md
      - Algorithms: reference/algorithms.md
      - jq.estimators: reference/estimators.md
      - jq.kriging: reference/kriging.md
      - jq.surfaces: reference/surfaces.md
      - jq.search: reference/search.md
      - jq.problems: reference/problems.md
      - jq.plot: reference/plot.md
