# cloudfree serve --deployments monthly_schedule.yaml
deployments:
  - name: forest-monthly
    description: Last month's composite of the demo's forest.
    entrypoint: cloudfree.flows.composite.composite
    schedules:
      # 04:00 UTC on the 3rd of every month. It is paused, because the demo has no recent scenes.
      - {cron: "0 4 3 * *", timezone: UTC, active: false}
    parameters:
      job:
        source: cloudfree-demo/scenes
        period: month
        look_back: 70
        out: forest
