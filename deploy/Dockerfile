# From the repository's root: docker build -f deploy/Dockerfile -t oddflow:0.1.0 .
FROM python:3.11-slim AS build
# EXTRAS=[deep] adds PyTorch.
ARG EXTRAS=""
COPY . /source
RUN python -m venv /opt/oddflow && /opt/oddflow/bin/pip install --no-cache-dir \
    --constraint /source/constraints.txt "/source${EXTRAS}"

FROM python:3.11-slim
COPY --from=build /opt/oddflow /opt/oddflow
# With that file in its home, a Ray started by hand or by KubeRay asks no cloud metadata service about itself.
RUN useradd --uid 1000 --create-home oddflow \
    && echo '{}' > /home/oddflow/ray_bootstrap_config.yaml \
    && install -d -o oddflow -g oddflow /state \
    && ln -s /opt/oddflow/bin/oddflow /opt/oddflow/bin/ray /usr/local/bin/
ENV NUMBA_CACHE_DIR=/home/oddflow/.cache/numba \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_ENABLE_UV_RUN_RUNTIME_ENV=0
USER 1000
WORKDIR /home/oddflow
ENTRYPOINT ["oddflow"]
CMD ["--help"]
