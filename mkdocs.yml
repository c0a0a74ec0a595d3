site_name: glmjax
site_description: Write a log-likelihood, get a generalized linear model.
strict: true
use_directory_urls: false  # so that the pages open from files too
exclude_docs: |
  /theme/*.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The names in the menu end the question that each page's title asks.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How do I…:
      - choose a family?: families.md
      - write a family?: writing-a-family.md
      - write a formula?: formulas.md
      - fit arrays, with weights?: fitting.md
      - get intervals and predictions?: inference.md
      - test terms and report effects?: terms-and-effects.md
      - mend a fit that fails?: fits-that-fail.md
      - fit censored data?: survival.md
      - fit categories?: categories.md
      - use the lasso?: lasso.md
      - fit large or many data sets?: large-data.md
      - run a simulation study?: studies.md
      - watch or write a solver?: solvers.md
      - use jit, vmap and grad?: transformations.md
      - translate R or statsmodels?: coming-from-r.md
  - Background:
      - Mathematics and glossary: mathematics.md
      - Gallery: gallery.md
      - Performance: performance.md
      - Architecture: architecture.md
  - Reference:
      - Fitting: reference/fitting.md
      - A fit: reference/results.md
      - Built-in families: reference/families.md
      - Your own family: reference/likelihoods.md
      - Studies and solvers: reference/studies.md
      - Stored formats: reference/formats.md

theme:
  name: material
  font: false  # nothing is fetched from the network
  icon:
    logo: material/chart-bell-curve
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
extra_css: [theme/style.css]

hooks: [docs/theme/examples.py, docs/theme/typesetting.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false, returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_", "!^tree_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}
