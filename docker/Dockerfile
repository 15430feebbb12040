# Build from the repository's root: docker build -f docker/Dockerfile -t subspace-cusum .
# Any Debian-like image with python3 (3.11 or newer) and its venv module will do as the base.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
ARG EXTRAS=mqtt,mseed,notify,opcua,seedlink,sparkplug
# For networks that have a mirror, or an authority of their own: a docker/*.crt file.
ARG PIP_INDEX_URL
ARG PIP_CERT
WORKDIR /source
COPY . .
RUN python3 -m venv /opt/venv \
    && PIP_CERT=${PIP_CERT:+$(realpath -e "$PIP_CERT")} \
    /opt/venv/bin/pip install --no-cache-dir ".${EXTRAS:+[$EXTRAS]}"
# Away from the sources, since Numba files its cache under the path of the installed ones.
WORKDIR /opt/kernels
RUN NUMBA_CACHE_DIR=/opt/kernels \
    /opt/venv/bin/python -c 'import detector_core; detector_core.compile_kernels()' \
    && /opt/venv/bin/python -c 'import uuid; print(uuid.uuid4())' > build-id

FROM ${BASE_IMAGE}
RUN groupadd --gid 10001 cusum \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /data cusum \
    && install -d -o 10001 -g 10001 -m 700 /data
COPY --from=build /opt/venv /opt/venv
COPY --from=build /opt/kernels /opt/kernels
COPY docker/healthcheck docker/with-kernels /usr/local/bin/
ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin \
    NUMBA_CACHE_DIR=/data/kernels \
    SUBSPACE_CUSUM_DATA_DIR=/data \
    SUBSPACE_CUSUM_HOST=0.0.0.0 \
    SUBSPACE_CUSUM_PORT=8000
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
# On another kind of processor than the build's, the first start compiles the kernels again.
HEALTHCHECK --interval=10s --timeout=10s --start-period=5m CMD ["healthcheck"]
ENTRYPOINT ["with-kernels", "subspace-cusum"]
CMD ["serve"]
