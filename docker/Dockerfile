# From the project's root: docker build -f docker/Dockerfile -t voltpursuit .
FROM python:3.12-slim-bookworm AS build
# Such as "[gridlabd]".
ARG EXTRAS=""
WORKDIR /source
COPY pyproject.toml README.md ./
COPY solver solver
COPY federates federates
COPY agent agent
COPY configs configs
RUN python -m venv /opt/voltpursuit \
    && /opt/voltpursuit/bin/pip install --no-cache-dir ".${EXTRAS}"

FROM python:3.12-slim-bookworm
RUN useradd --uid 10001 --user-group --create-home --home-dir /data voltpursuit
COPY --from=build /opt/voltpursuit /opt/voltpursuit
# Runs and the compiled solver go under /data, the one place that this user can write.
ENV PATH="/opt/voltpursuit/bin:${PATH}" \
    NUMBA_CACHE_DIR=/data/.cache/numba
USER 10001:10001
WORKDIR /data
# The first solve compiles the solver. A new volume starts with a copy of the result.
RUN voltpursuit solve demo > /dev/null
VOLUME /data
EXPOSE 9464
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s \
    CMD ["python", "-c", "import http.client, sys; c = http.client.HTTPConnection('127.0.0.1', 9464); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["voltpursuit"]
CMD ["run", "--metrics-host", "0.0.0.0", "--metrics-port", "9464"]
