# `make docs` builds this into site/.
site_name: cloudfree
strict: true
use_directory_urls: false  # so that the pages also open from disk
exclude_docs: /tools/
hooks: [docs/tools/site.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the theme's fonts would come from another host
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette: {primary: blue grey}
extra_css: [site.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: README.md
  - Tutorial: tutorial.md
  - Make images:
      - composites.md
      - sources.md
      - files.md
      - masks.md
      - series.md
      - recipes.md
      - modis-swaths.md
      - earth-engine.md
  - Use and check them:
      - assessment.md
      - viewer.md
      - qgis.md
      - python.md
  - Bring your own method:
      - own-methods.md
      - training.md
      - labelling.md
      - codebook.md
  - Run at scale:
      - schedules.md
      - service.md
      - long-jobs.md
  - Reference:
      - glossary.md
      - reference/commands.md
      - reference/sensors.md
      - reference/indices.md
      - outputs.md
      - reference/summary.md
      - reference/python.md
      - auto-mask.md
      - performance.md
      - repository/CHANGELOG.md
  - For developers:
      - architecture.md
      - development.md
