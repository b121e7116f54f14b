# Any base with Python 3.11 or newer, and its venv module, will do.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS build
ENV WAVETAG_CACHE_DIR=/opt/wavetag/cache
COPY pyproject.toml README.md config/requirements.txt /src/
COPY kernels /src/kernels
COPY service /src/service
# The kernels are compiled for each level of processor, and wavetag picks the best when it starts.
RUN python3 -m venv /opt/wavetag \
    && /opt/wavetag/bin/pip install --no-cache-dir --constraint /src/requirements.txt /src \
    && /opt/wavetag/bin/pip uninstall --yes pip \
    && levels=$(/opt/wavetag/bin/python -c 'from wavetag import processor as p; print(*p.runnable_levels())') \
    && for level in $levels; do \
        NUMBA_CPU_NAME=$level NUMBA_CPU_FEATURES= /opt/wavetag/bin/wavetag check --compile || exit; \
    done \
    && echo "$levels" > $WAVETAG_CACHE_DIR/processors \
    && chmod -R a+rX /opt/wavetag

FROM ${BASE_IMAGE}
COPY --from=build /opt/wavetag /opt/wavetag
ENV PATH=/opt/wavetag/bin:$PATH WAVETAG_CACHE_DIR=/opt/wavetag/cache
USER 10001:10001
EXPOSE 5556 9109
HEALTHCHECK --interval=10s --timeout=5s --start-period=90s \
    CMD ["python", "-m", "wavetag.metrics.probe"]
ENTRYPOINT ["wavetag"]
CMD ["serve"]
