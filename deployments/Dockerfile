# pyhdf has no wheel for Linux on ARM, such as Docker on a Mac, so it is built where there is a compiler.
FROM python:3.11.13-slim-bookworm AS wheels
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev libhdf4-dev
COPY constraints.txt /
RUN INCLUDE_DIRS=/usr/include/hdf pip wheel --no-deps --wheel-dir /wheels -c /constraints.txt pyhdf

FROM python:3.11.13-slim-bookworm

# The wheels of rasterio, LightGBM and pyhdf link to these.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 libgomp1 libhdf4-0 \
    && rm -rf /var/lib/apt/lists/*

ENV AWS_EC2_METADATA_DISABLED=true \
    DO_NOT_TRACK=1 \
    ORT_DISABLE_TELEMETRY=1 \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT=false \
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS=false \
    PROJ_NETWORK=OFF

COPY --from=wheels /wheels /wheels
COPY . /app
RUN pip install --no-cache-dir /wheels/*.whl -c /app/constraints.txt '/app[modis,dask]'

RUN useradd --create-home --uid 1000 cloudfree
USER cloudfree
WORKDIR /home/cloudfree
# The installed package is read-only for this user.
ENV NUMBA_CACHE_DIR=/home/cloudfree/.cache/numba \
    PREFECT_UI_STATIC_DIRECTORY=/home/cloudfree/.cache/prefect-ui
