# cp .env.example .env, fill it in, then: docker compose up --build
x-cloudfree: &cloudfree
  image: cloudfree:0.2.0
  # One service builds it. Compose can fail when several build one tag at once.
  pull_policy: never
  init: true
  restart: unless-stopped
  environment:
    PREFECT_API_URL: http://prefect:4200/api
    PREFECT_API_AUTH_STRING: admin:${PREFECT_PASSWORD:?set it in .env}
    PREFECT_WORKER_QUERY_SECONDS: "2"
    AWS_ENDPOINT_URL: http://s3:8333
    AWS_ACCESS_KEY_ID: ${S3_ACCESS_KEY:?set it in .env}
    AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:?set it in .env}
    CLOUDFREE_STORE: s3://data/store
    CLOUDFREE_OUT: s3://data/outputs
    CLOUDFREE_VIEWER_URL: ${CLOUDFREE_VIEWER_URL:-http://127.0.0.1:4201}
    CLOUDFREE_BASE_MAP: ${CLOUDFREE_BASE_MAP:-}
    CLOUDFREE_DASK: ${CLOUDFREE_DASK:-}
    EARTHDATA_TOKEN: ${EARTHDATA_TOKEN:-}
    CDSE_S3_ACCESS_KEY: ${CDSE_S3_ACCESS_KEY:-}
    CDSE_S3_SECRET_KEY: ${CDSE_S3_SECRET_KEY:-}

x-often: &often
  interval: 5s
  timeout: 5s
  retries: 30

services:
  postgres:
    image: postgres:15.13-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      <<: *often
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, postgres]

  s3:
    image: chrislusf/seaweedfs:4.48
    restart: unless-stopped
    command: >-
      mini -dir=/data -ip=s3 -ip.bind=0.0.0.0 -s3.port=8333 -bucket=data -master.telemetry=false
      -admin.ui=false -webdav=false -s3.port.iceberg=0 -s3.port.lance=0
    environment:
      AWS_ACCESS_KEY_ID: ${S3_ACCESS_KEY:?set it in .env}
      AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:?set it in .env}
    volumes:
      - s3:/data
    ports:
      - 127.0.0.1:8333:8333
    healthcheck:
      <<: *often
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8333/healthz"]

  prefect:
    <<: *cloudfree
    pull_policy: build
    build:
      context: .
      dockerfile: deployments/Dockerfile
    command: prefect server start --host 0.0.0.0 --port 4200
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://postgres:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/postgres
      PREFECT_SERVER_API_AUTH_STRING: admin:${PREFECT_PASSWORD:?set it in .env}
      PREFECT_SERVER_UI_API_URL: /api
      PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE: "100"
      PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL: "1"
    ports:
      - 127.0.0.1:4200:4200
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]

  worker:
    <<: *cloudfree
    command: prefect worker start --pool cloudfree --type process --limit 2 --install-policy never
    volumes:
      - cache:/home/cloudfree
    depends_on:
      prefect: {condition: service_healthy}
      s3: {condition: service_healthy}
    healthcheck:
      <<: *often
      interval: 30s
      timeout: 20s
      test: [CMD, prefect, work-pool, inspect, cloudfree]

  register:
    <<: *cloudfree
    command: cloudfree register
    restart: on-failure
    depends_on:
      worker: {condition: service_healthy}

  viewer:
    <<: *cloudfree
    command: cloudfree view --host 0.0.0.0 --port 4201 --no-browser
    ports:
      - 127.0.0.1:4201:4201
    depends_on:
      prefect: {condition: service_healthy}
      s3: {condition: service_healthy}

  dask-scheduler:
    <<: *cloudfree
    profiles: [dask]
    depends_on:
      prefect: {condition: service_started}
    command: dask scheduler --host 0.0.0.0 --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8786))"]

  dask-worker:
    <<: *cloudfree
    profiles: [dask]
    command: dask worker tcp://dask-scheduler:8786 --nworkers 1 --nthreads 2 --no-dashboard
    deploy:
      replicas: 2
    depends_on:
      dask-scheduler: {condition: service_healthy}
      s3: {condition: service_healthy}

volumes:
  postgres:
  s3:
  cache:
