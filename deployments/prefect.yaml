# `cloudfree serve` runs these itself. For a work pool, start a worker, which creates the pool:
#   prefect worker start --pool cloudfree --type process --install-policy never
#   cloudfree register
# Both keep what users have changed in the UI, which `prefect deploy` would undo.
#
# The job model checks parameters when a run starts. The server's own check is off, because it
# would refuse spellings that the command line takes, such as a bbox as a list.
name: cloudfree
pull: []

definitions:
  shared: &shared
    work_pool: {name: cloudfree}
    enforce_parameter_schema: false

deployments:
  - <<: *shared
    name: on-demand
    description: A cloud-free composite of any region and dates.
    entrypoint: cloudfree.flows.composite.composite

  - <<: *shared
    name: quick
    description: The same as on-demand, with only the usual fields.
    entrypoint: cloudfree.flows.composite.composite
    tags: [short-form]

  - <<: *shared
    name: sentinel2-monthly
    description: Last month of Sentinel-2, and the two before it again if scenes came late.
    entrypoint: cloudfree.flows.composite.composite
    schedules:
      - {cron: "0 4 3 * *", timezone: UTC, active: false}
    parameters:
      job:
        bbox: {west: 11.25, south: 46.42, east: 11.45, north: 46.55}
        period: month
        look_back: 70

  - <<: *shared
    name: modis-16-day
    description: MOD09GA on MOD13's 16-day calendar. Needs an Earthdata login.
    entrypoint: cloudfree.flows.composite.composite
    schedules:
      # Four days after each period ends.
      - rrule: "DTSTART:20250105T040000\nRRULE:FREQ=YEARLY;BYYEARDAY=5,21,37,53,69,85,101,117,133,149,165,181,197,213,229,245,261,277,293,309,325,341,357"
        timezone: UTC
        active: false
    parameters:
      job:
        source: earthdata
        sensor: mod09ga
        bbox: {west: 29.5, south: -18.5, east: 31.5, north: -17.0}
        period: 16d
        look_back: 24

  - <<: *shared
    name: train
    description: Train cloud classifiers, and pick the best.
    entrypoint: cloudfree.flows.train.train

  - <<: *shared
    name: assess
    description: Score masks, rank methods, test products on land cover, or estimate areas.
    entrypoint: cloudfree.flows.assess.assess
