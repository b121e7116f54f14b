# Any base with Python 3.11 or newer, and its venv module, will do.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS build
# The kernels are compiled for the baseline of the architecture, so that the cache is valid on any
# processor, and not only on the builder's.
ENV WAVETAG_CACHE_DIR=/opt/wavetag/cache NUMBA_CPU_NAME=generic
COPY pyproject.toml README.md config/requirements.txt /src/
COPY kernels /src/kernels
COPY service /src/service
RUN python3 -m venv /opt/wavetag \
    && /opt/wavetag/bin/pip install --no-cache-dir --constraint /src/requirements.txt /src \
    && /opt/wavetag/bin/pip uninstall --yes pip \
    && /opt/wavetag/bin/wavetag check --compile \
    && chmod -R a+rX /opt/wavetag

FROM ${BASE_IMAGE}
COPY --from=build /opt/wavetag /opt/wavetag
ENV PATH=/opt/wavetag/bin:$PATH WAVETAG_CACHE_DIR=/opt/wavetag/cache NUMBA_CPU_NAME=generic
USER 10001:10001
EXPOSE 5556 9109
HEALTHCHECK --interval=10s --timeout=5s --start-period=90s \
    CMD ["python", "-m", "wavetag.metrics.probe"]
ENTRYPOINT ["wavetag"]
CMD ["serve"]
