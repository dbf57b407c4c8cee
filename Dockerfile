# Any Debian-like base whose python3 is 3.11 or newer.
ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE} AS python

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates python3 python3-venv \
    && rm -rf /var/lib/apt/lists/*

# The version comes from git. This stage keeps git and the history out of the image.
FROM python AS wheel
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends git
COPY . /opt/source/
RUN python3 -m venv /opt/build \
    && /opt/build/bin/pip wheel --no-cache-dir --no-deps --wheel-dir /opt/wheel /opt/source

FROM python

# Singularity mounts the user's home, whose Python packages must stay out.
ENV PATH=/opt/dwiplan/bin:${PATH} \
    DWIPLAN_KERNELS=/opt/dwiplan/kernels \
    LANG=C.UTF-8 \
    NO_ET=1 \
    PYTHONNOUSERSITE=1

COPY requirements.txt /opt/source/
# The libraries' own tests are removed in the same layer, or the image would still hold them.
RUN python3 -m venv /opt/dwiplan \
    && pip install --no-cache-dir --no-compile --requirement /opt/source/requirements.txt \
    && find /opt/dwiplan/lib -type d -name tests -prune -exec rm -rf {} + \
    && find /opt/dwiplan/lib -type f \( -name '*.pyi' -o -name '*.pyx' -o -name '*.a' \) \
        ! -name '__init__.pyi' -delete

# One small plan compiles every kernel, and every module that dwiplan loads, so that no later run
# has to. The libraries' other modules stay uncompiled.
COPY --from=wheel /opt/wheel/ /opt/source/
RUN pip install --no-cache-dir --no-deps /opt/source/*.whl \
    && dwiplan-phantom /tmp/warm/bids --repeats 0 --shape 36 30 6 \
    && NUMBA_CACHE_DIR=${DWIPLAN_KERNELS} dwiplan /tmp/warm/bids /tmp/warm/out participant \
    && NUMBA_CACHE_DIR=${DWIPLAN_KERNELS} dwiplan /tmp/warm/bids /tmp/warm/out group --target fa \
    && chmod -R a+rX ${DWIPLAN_KERNELS} \
    && rm -rf /tmp/warm /opt/source

# `dwiplan --version` names the release and its commit.
LABEL org.opencontainers.image.title="dwiplan" \
      org.opencontainers.image.description="Tailors diffusion MRI gradient tables to the person in the scanner" \
      org.opencontainers.image.licenses="MIT"

ENTRYPOINT ["dwiplan"]
CMD ["--help"]
